/* AES-256-GCM in intel-ipsec-mb, on one buffer again and again, with what ESP gives it: a new IV, and twelve octets
 * to authenticate. For each line that it reads, it prints how many it has done.
 *
 * usage: cipher encrypt|decrypt OCTETS CPU */
#define _GNU_SOURCE
#include <intel-ipsec-mb.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static atomic_ulong done;

static void *answer(void *unused)
{
	for (int c; (c = getchar()) != EOF;) {
		printf("%lu\n", atomic_load(&done));
		fflush(stdout);
	}
	exit(unused != NULL);
}

int main(int argc, char **argv)
{
	static struct gcm_key_data key __attribute__((aligned(64)));
	static struct gcm_context_data context;
	static uint8_t text[9000] __attribute__((aligned(64))), secret[32], iv[12], aad[12], tag[16];
	IMB_MGR *manager = alloc_mb_mgr(0);
	pthread_t thread;
	cpu_set_t cpus;

	if (argc != 4 || manager == NULL || pthread_create(&thread, NULL, answer, NULL) != 0)
		return 1;
	CPU_ZERO(&cpus);
	CPU_SET(atoi(argv[3]), &cpus);
	if (sched_setaffinity(0, sizeof(cpus), &cpus) != 0)
		return 1;
	init_mb_mgr_auto(manager, NULL);
	IMB_AES256_GCM_PRE(manager, secret, &key);

	const int encrypts = strcmp(argv[1], "encrypt") == 0, len = atoi(argv[2]);
	for (unsigned long count = 1;; count++) {
		memcpy(iv + 4, &count, 8);
		if (encrypts)
			IMB_AES256_GCM_ENC(manager, &key, &context, text, text, len, iv, aad, 12, tag, 16);
		else
			IMB_AES256_GCM_DEC(manager, &key, &context, text, text, len, iv, aad, 12, tag, 16);
		atomic_store_explicit(&done, count, memory_order_relaxed);
	}
}
