/* What bindgen cannot take from DPDK's headers as they are: inline functions, computed macros, and the places of
 * mbuf fields, which later releases wrap in anonymous unions. */

#include <stdbool.h>
#include <stddef.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_eth_ring.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_version.h>

static const size_t STITCH_MBUF_SIZE = sizeof(struct rte_mbuf);
static const size_t STITCH_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr);
static const size_t STITCH_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off);
static const size_t STITCH_MBUF_NB_SEGS = offsetof(struct rte_mbuf, nb_segs);
static const size_t STITCH_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags);
static const size_t STITCH_MBUF_PACKET_TYPE = offsetof(struct rte_mbuf, packet_type);
static const size_t STITCH_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len);
static const size_t STITCH_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len);
static const size_t STITCH_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len);
static const size_t STITCH_MBUF_VLAN_TCI = offsetof(struct rte_mbuf, vlan_tci);
static const size_t STITCH_MBUF_NEXT = offsetof(struct rte_mbuf, next);
static const uint16_t STITCH_HEADROOM = RTE_PKTMBUF_HEADROOM;

static const uint32_t STITCH_PTYPE_TUNNEL_MASK = RTE_PTYPE_TUNNEL_MASK;
static const uint64_t STITCH_RX_VLAN_STRIPPED = RTE_MBUF_F_RX_VLAN | RTE_MBUF_F_RX_VLAN_STRIPPED;
static const uint64_t STITCH_RX_IP_CKSUM_MASK = RTE_MBUF_F_RX_IP_CKSUM_MASK;
static const uint64_t STITCH_RX_IP_CKSUM_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD;
static const uint64_t STITCH_RX_L4_CKSUM_MASK = RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t STITCH_RX_L4_CKSUM_GOOD = RTE_MBUF_F_RX_L4_CKSUM_GOOD;

static const uint64_t STITCH_RX_OFFLOAD_CKSUM = RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
static const uint64_t STITCH_TX_OFFLOAD_UDP_CKSUM = RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
static const uint64_t STITCH_RSS_IP_AND_UDP = RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP;

struct stitch_link {
	bool up;
	uint32_t mbit_per_second; /* 0 if unknown */
};

/* What a driver has last reported of its device. */
enum stitch_condition { STITCH_SOUND, STITCH_RECOVERING, STITCH_BROKEN };

int stitch_errno(void);
int stitch_watch(uint16_t port, const struct rte_eth_dev_info *info, struct rte_eth_conf *settings);
enum stitch_condition stitch_condition_of(uint16_t port);
struct stitch_link stitch_link(uint16_t port);
struct rte_mempool *stitch_pool_create(const char *name, unsigned count, unsigned cache, uint16_t private_size,
				       uint16_t data_room, int socket, bool dma);
struct rte_mbuf *stitch_alloc(struct rte_mempool *pool);
void stitch_free(struct rte_mbuf *mbuf);
void stitch_offload_udp6(struct rte_mbuf *mbuf, uint8_t l2_len);
uint16_t stitch_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t most);
uint16_t stitch_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t stitch_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
bool stitch_ring_put(struct rte_ring *ring, struct rte_mbuf *mbuf);
struct rte_mbuf *stitch_ring_get(struct rte_ring *ring);
