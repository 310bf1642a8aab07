/* Times lookups in DPDK's rte_fib6, and prints the rate and a digest of the answers as JSON.
 *
 * Usage: fib6 EAL-OPTIONS -- ROUTES ADDRESSES GROUPS SECONDS
 * ROUTES has lines of "ADDRESS LENGTH HOP". ADDRESSES has 16 bytes for each. */

#include <arpa/inet.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <rte_eal.h>
#include <rte_fib6.h>
#include <rte_memory.h>

#include "peer.h"

enum { BATCH = 64, MOST_ADDRESSES = 1 << 20, MOST_ROUTES = 1 << 21 };

/* DPDK 24.11 gave addresses a type of their own. */
#ifdef RTE_IPV6_ADDR_SIZE
typedef struct rte_ipv6_addr address;
#define ONE(it) (&(it))
#else
typedef uint8_t address[16];
#define ONE(it) (it)
#endif

static address addresses[MOST_ADDRESSES];

static struct rte_fib6 *load_routes(const char *path, uint32_t groups) {
    struct rte_fib6_conf settings = {
        .type = RTE_FIB6_TRIE,
        .max_routes = MOST_ROUTES,
        .trie = {.nh_sz = RTE_FIB6_TRIE_4B, .num_tbl8 = groups},
    };
    struct rte_fib6 *table = rte_fib6_create("table", SOCKET_ID_ANY, &settings);
    FILE *file = fopen(path, "r");
    require(table && file, "make the table");
    char text[INET6_ADDRSTRLEN];
    uint8_t length;
    uint64_t hop;
    while (fscanf(file, "%45s %" SCNu8 " %" SCNu64, text, &length, &hop) == 3) {
        address prefix;
        require(inet_pton(AF_INET6, text, &prefix) == 1, "read a route");
        require(rte_fib6_add(table, ONE(prefix), length, hop) == 0, "fit the routes in the table");
    }
    fclose(file);
    return table;
}

int main(int argc, char **argv) {
    int used = rte_eal_init(argc, argv);
    require(used >= 0 && argc - used == 5, "start DPDK");
    struct rte_fib6 *table = load_routes(argv[used + 1], (uint32_t)strtoul(argv[used + 3], NULL, 10));
    size_t count = load_records(argv[used + 2], addresses, sizeof(address), MOST_ADDRESSES);
    count -= count % BATCH;
    double seconds = strtod(argv[used + 4], NULL);

    uint64_t hops[BATCH];
    uint64_t digest = 0;
    for (size_t at = 0; at < count; at += BATCH) {
        rte_fib6_lookup_bulk(table, &addresses[at], hops, BATCH);
        for (size_t i = 0; i < BATCH; i++) {
            digest = digest * 31 + hops[i];
        }
    }

    size_t lookups = 0;
    double start = now();
    while (now() - start < seconds) {
        for (size_t at = 0; at < count; at += BATCH) {
            rte_fib6_lookup_bulk(table, &addresses[at], hops, BATCH);
        }
        lookups += count;
    }
    report((double)lookups / (now() - start), digest);
    return 0;
}
