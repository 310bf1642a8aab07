/* Times DPDK's ACL library, and prints the rate and a digest of the answers as JSON.
 *
 * Usage: acl EAL-OPTIONS -- RULES PACKETS SECONDS
 * PACKETS has 64 bytes for each: an IPv6 packet, with its interface's number in byte 55.
 * A line of RULES has the rule's number, two addresses with their prefix lengths, and a pair of
 * numbers for each field of `narrow` below: a value and a mask, or the ends of a range. */

#include <arpa/inet.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <rte_acl.h>
#include <rte_eal.h>

#include "peer.h"

enum { BATCH = 64, PACKET_BYTES = 64, MOST_PACKETS = 1 << 17, MOST_RULES = 1 << 14 };
enum { NARROW = 12, NARROW_IN_FILE = 8, ADDRESS_WORDS = 8, FIELDS = NARROW + ADDRESS_WORDS };
enum { BITS = RTE_ACL_FIELD_TYPE_BITMASK, RANGE = RTE_ACL_FIELD_TYPE_RANGE };

/* The library reads one byte, and then groups of four bytes, which unused fields have to fill. The
 * columns are the type, the size, the place in a rule, the group and the offset. */
static const struct rte_acl_field_def narrow[NARROW] = {
    {BITS, 1, 0, 0, 6},    /* next header */
    {BITS, 2, 1, 1, 0},    /* DSCP */
    {BITS, 2, 8, 1, 2},    /* unused */
    {RANGE, 2, 2, 2, 4},   /* payload length */
    {BITS, 1, 9, 2, 6},    /* unused */
    {RANGE, 1, 3, 2, 7},   /* hop limit */
    {BITS, 1, 10, 3, 52},  /* unused */
    {BITS, 1, 5, 3, 53},   /* TCP flags */
    {BITS, 1, 11, 3, 54},  /* unused */
    {RANGE, 1, 4, 3, 55},  /* interface */
    {RANGE, 2, 6, 4, 40},  /* source port */
    {RANGE, 2, 7, 4, 42},  /* destination port */
};

RTE_ACL_RULE_DEF(rule, FIELDS);

static uint8_t packets[MOST_PACKETS][PACKET_BYTES];
static const uint8_t *pointers[MOST_PACKETS];

static void read_prefix(FILE *file, struct rte_acl_field *fields) {
    char text[INET6_ADDRSTRLEN];
    uint32_t words[4];
    uint32_t length;
    require(fscanf(file, "%45s %" SCNu32, text, &length) == 2, "read a prefix");
    require(inet_pton(AF_INET6, text, words) == 1, "read an address");
    for (int word = 0; word < 4; word++) {
        fields[word].value.u32 = ntohl(words[word]);
        fields[word].mask_range.u32 = RTE_MIN(length, 32u);
        length -= fields[word].mask_range.u32;
    }
}

static struct rte_acl_ctx *load_rules(const char *path) {
    struct rte_acl_param parameters = {"rules", SOCKET_ID_ANY, RTE_ACL_RULE_SZ(FIELDS), MOST_RULES};
    struct rte_acl_ctx *rules = rte_acl_create(&parameters);
    FILE *file = fopen(path, "r");
    require(rules && file, "make the list");
    uint32_t number;
    while (fscanf(file, "%" SCNu32, &number) == 1) {
        int32_t priority = RTE_ACL_MAX_PRIORITY - (int32_t)number;
        struct rule rule = {.data = {.category_mask = 1, .priority = priority, .userdata = number}};
        read_prefix(file, &rule.field[NARROW]);
        read_prefix(file, &rule.field[NARROW + 4]);
        for (struct rte_acl_field *it = rule.field; it < rule.field + NARROW_IN_FILE; it++) {
            /* On a little-endian processor this also sets a field of one byte. */
            int count = fscanf(file, "%" SCNu16 " %" SCNu16, &it->value.u16, &it->mask_range.u16);
            require(count == 2, "read a rule");
        }
        require(rte_acl_add_rules(rules, (struct rte_acl_rule *)&rule, 1) == 0, "add a rule");
    }
    fclose(file);

    struct rte_acl_config settings = {.num_categories = 1, .num_fields = FIELDS};
    for (int field = 0; field < NARROW; field++) {
        settings.defs[field] = narrow[field];
    }
    for (uint8_t word = 0; word < ADDRESS_WORDS; word++) {
        settings.defs[NARROW + word] = (struct rte_acl_field_def){
            RTE_ACL_FIELD_TYPE_MASK, 4, NARROW + word, 5 + word, 8 + 4 * word};
    }
    require(rte_acl_build(rules, &settings) == 0, "build the tries");
    return rules;
}

int main(int argc, char **argv) {
    int used = rte_eal_init(argc, argv);
    require(used >= 0 && argc - used == 4, "start DPDK");
    const struct rte_acl_ctx *rules = load_rules(argv[used + 1]);
    size_t count = load_records(argv[used + 2], packets, PACKET_BYTES, MOST_PACKETS);
    count -= count % BATCH;
    double seconds = strtod(argv[used + 3], NULL);
    for (size_t at = 0; at < count; at++) {
        pointers[at] = packets[at];
    }

    uint32_t numbers[BATCH];
    uint64_t digest = 0;
    for (size_t at = 0; at < count; at += BATCH) {
        rte_acl_classify(rules, &pointers[at], numbers, BATCH, 1);
        for (size_t i = 0; i < BATCH; i++) {
            digest = digest * 31 + numbers[i];
        }
    }

    size_t lookups = 0;
    double start = now();
    while (now() - start < seconds) {
        for (size_t at = 0; at < count; at += BATCH) {
            rte_acl_classify(rules, &pointers[at], numbers, BATCH, 1);
        }
        lookups += count;
    }
    report((double)lookups / (now() - start), digest);
    return 0;
}
