#include "shim.h"

#include <linux/if_packet.h>
#include <stdatomic.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_mbuf_pool_ops.h>

/* Takes the place of the C library's, for the sake of one call. af_packet has Linux put IPv4 fragments together before
 * they reach its ring, whose frames are too short for the result, and it has no option against that. */
int setsockopt(int socket, int level, int name, const void *value, socklen_t len)
{
	unsigned fanout;

	if (level == SOL_PACKET && name == PACKET_FANOUT && len == sizeof fanout) {
		memcpy(&fanout, value, sizeof fanout);
		fanout &= ~((unsigned)PACKET_FANOUT_FLAG_DEFRAG << 16);
		value = &fanout;
	}
	return (int)syscall(SYS_setsockopt, socket, level, name, value, len);
}

int stitch_errno(void)
{
	return rte_errno;
}

static atomic_int conditions[RTE_MAX_ETHPORTS];

/* Runs on DPDK's interrupt thread, from which a device must not be closed. */
static int on_event(uint16_t port, enum rte_eth_event_type event, void *condition, void *details)
{
	int old = conditions[port];

	(void)event, (void)details;
	while (old != STITCH_BROKEN && !atomic_compare_exchange_weak(&conditions[port], &old, (intptr_t)condition))
		;
	return 0;
}

/* Has the driver report on a device that is about to be configured with `settings`. */
int stitch_watch(uint16_t port, const struct rte_eth_dev_info *info, struct rte_eth_conf *settings)
{
	static const struct {
		enum rte_eth_event_type event;
		intptr_t condition;
	} meanings[] = {
		{RTE_ETH_EVENT_INTR_RESET, STITCH_BROKEN},
		{RTE_ETH_EVENT_INTR_RMV, STITCH_BROKEN},
		{RTE_ETH_EVENT_ERR_RECOVERING, STITCH_RECOVERING},
		{RTE_ETH_EVENT_RECOVERY_SUCCESS, STITCH_SOUND},
		{RTE_ETH_EVENT_RECOVERY_FAILED, STITCH_BROKEN},
	};
	int error = 0;

	conditions[port] = STITCH_SOUND;
	settings->intr_conf.rmv = (*info->dev_flags & RTE_ETH_DEV_INTR_RMV) != 0;
	for (size_t i = 0; i < RTE_DIM(meanings) && error == 0; i++)
		error = rte_eth_dev_callback_register(port, meanings[i].event, on_event, (void *)meanings[i].condition);
	return error;
}

enum stitch_condition stitch_condition_of(uint16_t port)
{
	return conditions[port];
}

struct stitch_link stitch_link(uint16_t port)
{
	struct rte_eth_link link;

	if (rte_eth_link_get_nowait(port, &link) != 0)
		return (struct stitch_link){false, 0};
	return (struct stitch_link){link.link_status, link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed};
}

/* The prober and the twins use the pools too, and their threads can be preempted. In the default ring a worker would
 * then spin until they ran again. */
static const char *pool_ops(void)
{
	return rte_mbuf_user_mempool_ops() || rte_mbuf_platform_mempool_ops() ? rte_mbuf_best_mempool_ops() : "ring_mt_rts";
}

/* rte_pktmbuf_pool_create, but for the flag. With no DMA an mbuf may span pages. Otherwise, without hugepages, each
 * would start a page of its own, and all their headers would compete for the same few sets of the CPU's cache. */
struct rte_mempool *stitch_pool_create(const char *name, unsigned count, unsigned cache, uint16_t private_size,
				       uint16_t data_room, int socket, bool dma)
{
	struct rte_pktmbuf_pool_private settings = {.mbuf_data_room_size = data_room, .mbuf_priv_size = private_size};
	struct rte_mempool *pool;
	int error;

	pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + private_size + data_room, cache,
					sizeof(settings), socket, dma ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (pool == NULL)
		return NULL;
	error = rte_mempool_set_ops_byname(pool, pool_ops(), NULL);
	if (error == 0) {
		rte_pktmbuf_pool_init(pool, &settings);
		error = rte_mempool_populate_default(pool);
	}
	if (error < 0) {
		rte_mempool_free(pool);
		rte_errno = -error;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

struct rte_mbuf *stitch_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

void stitch_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

void stitch_offload_udp6(struct rte_mbuf *mbuf, uint8_t l2_len)
{
	mbuf->ol_flags |= RTE_MBUF_F_TX_IPV6 | RTE_MBUF_F_TX_UDP_CKSUM;
	mbuf->tx_offload = rte_mbuf_tx_offload(l2_len, 40, 8, 0, 0, 0, 0);
}

/* Some virtual functions strip VLAN tags without being asked, and a frame must never be taken for another VLAN's. */
uint16_t stitch_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t most)
{
	uint16_t count = rte_eth_rx_burst(port, queue, mbufs, most);

	for (uint16_t i = 0; i < count; i++)
		if (unlikely(mbufs[i]->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) && rte_vlan_insert(&mbufs[i]) != 0)
			mbufs[i]->data_len = 0;
	return count;
}

uint16_t stitch_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_prepare(port, queue, mbufs, count);
}

uint16_t stitch_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

bool stitch_ring_put(struct rte_ring *ring, struct rte_mbuf *mbuf)
{
	return rte_ring_enqueue(ring, mbuf) == 0;
}

struct rte_mbuf *stitch_ring_get(struct rte_ring *ring)
{
	void *mbuf;

	return rte_ring_dequeue(ring, &mbuf) == 0 ? mbuf : NULL;
}
