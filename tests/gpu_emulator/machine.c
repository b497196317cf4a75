// Runs one translated kernel: blocks and warps in a seeded order, each thread until it waits or ends.
// It is compiled once, and well, so that the hundreds of kernels can be compiled quickly.
#include <setjmp.h>
#include <stddef.h>
#include <stdio.h>

#include "machine.h"

#define SAMPLED 16  // executions of each load or store, by the first warp, that estimate coalescing

typedef struct { u32 thread, epoch, warp_epoch; } Touch;
typedef struct { Touch write, first_read, last_read; } Shadow;
// For each byte of an allocation: twice the `signature` of the block that last wrote it, plus 1 if
// by an atomic. It is made at the first write.
typedef struct { u64 low, high; u32 *blocks; } Writers;
typedef struct { Writers *writers; u64 start, end, bytes, sampled_bytes; u32 seen[32]; u64 sectors[SAMPLED][32]; } Site;
// What a block keeps while it is put aside.
typedef struct { Thread *threads; u64 *storage; u8 *shared; Shadow *shadows; u32 epoch, n_fences, is_asleep; } Block;

Launch *launch;
u32 ctaid[3], warp_epoch[32], barrier_votes, barrier_size, n_fences;
static u32 epoch, n_epochs, offers[32], shared_size;
static u64 n_blocks;
static u8 *shared;
static Shadow *shadows;
static Site *sites;
static Writers *writers;
static u32 block_number;
static struct { u8 *at, before[16]; u32 size; } rewritten;  // what another block wrote, and this one is to
static jmp_buf on_fault;

// A round is one warp's run up to its next wait. In it, the warp executes a stretch of code, or an
// access, as often as its busiest lane does: the least that divergence allows.
typedef struct { u64 lane_run, round; u32 by_lane, by_warp; } Visits;
typedef struct { Visits visits; u64 n, n_sampled, wavefronts, retries; u32 size, how; u64 addresses[SAMPLED][32]; } Access;

static u64 lane_run, round_number;
static Visits *stretches;
static Access *accesses, **sampled;
static u32 n_sampled;

static inline int is_new_to_warp(Visits *v) {
    if (v->round != round_number) v->round = round_number, v->by_warp = 0;
    if (v->lane_run != lane_run) v->lane_run = lane_run, v->by_lane = 0;
    return ++v->by_lane > v->by_warp && ++v->by_warp;
}

void enter(u32 stretch) {
    if (!is_new_to_warp(&stretches[stretch])) return;
    launch->reached[stretch] = 1;
    launch->warp_instructions += program.costs[stretch][0];
    launch->float64_instructions += program.costs[stretch][1];
}

static inline void note_access(Thread *t, Access *a, u64 address, u32 size, enum access how) {
    int is_new = is_new_to_warp(&a->visits);
    u32 k = a->visits.by_lane - 1;
    a->n += is_new;
    if (ctaid[0] | ctaid[1] | ctaid[2] || k >= SAMPLED) return;
    if (is_new) memset(a->addresses[k], 0, sizeof a->addresses[k]);
    if (is_new && !k) sampled[n_sampled++] = a;
    a->addresses[k][t->id % 32] = address, a->size = size, a->how = how;
}

// Shared memory serves one word of each of 32 banks in a cycle; L1 serves up to four 128-byte lines.
static u32 wavefronts(const u64 *lanes, u32 size, enum access how) {
    u32 banks[32] = {0}, most = 1, lines = 0, words = 0;
    u64 top = 0;  // while addresses rise, only the highest so far can share a word or a line
    for (int lane = 0; lane < 32; lane++) {
        u64 address = lanes[lane];
        if (!address) continue;
        int same_word = top / 4 == address / 4, same_line = top / 128 == address / 128;
        int is_shared = address - OFFSET(address) == SHARED;
        if (address > top) top = address;
        else for (int other = lane - 1; other >= 0 && !same_word; other--)
            same_word |= lanes[other] / 4 == address / 4, same_line |= lanes[other] / 128 == address / 128;
        if (same_word && !(is_shared && how >= ATOMIC)) continue;
        if (!is_shared) lines += !same_line, words += (size + 3) / 4;
        for (u32 word = 0; is_shared && word < (size + 3) / 4; word++) {
            u32 n = ++banks[(address / 4 + word) % 32];
            if (n > most) most = n;
        }
    }
    return fmax(most, fmax((lines + 3) / 4, (words + 31) / 32));
}

// One lane's swap wins a word in each round of the loop, so the others go round again.
static u32 retries(const u64 *lanes, enum access how) {
    u32 most = 0;
    for (int lane = 0; how == FLOAT_ATOMIC && lane < 32; lane++) {
        u32 n = 0;
        for (int other = 0; other < lane; other++) n += lanes[other] == lanes[lane];
        if (lanes[lane] - OFFSET(lanes[lane]) == SHARED && n > most) most = n;
    }
    return most;
}

static void end_round(void) {
    for (; n_sampled; n_sampled--) {
        Access *a = sampled[n_sampled - 1];
        for (u32 k = 0; k < a->visits.by_warp && k < SAMPLED; k++) {
            a->n_sampled++, a->wavefronts += wavefronts(a->addresses[k], a->size, a->how);
            a->retries += retries(a->addresses[k], a->how);
        }
    }
    round_number++;
}

_Noreturn void fault(Thread *t, const char *what, u64 address) {
    snprintf(launch->fault, sizeof launch->fault, "%s (block %u, thread %u, address %#lx)",
             what, ctaid[0], t->id, address);
    longjmp(on_fault, 1);
}

static int unordered(Touch earlier, Thread *t) {
    if (earlier.epoch != epoch || earlier.thread == t->id) return 0;
    return earlier.thread / 32 != t->id / 32 || earlier.warp_epoch == warp_epoch[t->id / 32];
}

static void check_race(Thread *t, u64 offset, enum access how) {
    Shadow *s = &shadows[offset];
    Touch now = {t->id, epoch, warp_epoch[t->id / 32]};
    if (unordered(s->write, t) ||
        (how != READ && (unordered(s->first_read, t) || unordered(s->last_read, t))))
        fault(t, "shared memory race: a barrier is missing", offset);
    if (how == WRITE) s->write = now;
    if (how == READ) {
        if (s->first_read.epoch != epoch) s->first_read = now;
        s->last_read = now;
    }
}

static void find_allocation(Thread *t, Site *site, u64 address, u32 size) {
    for (u32 i = 0; i < launch->n_allocations; i++) {
        site->start = launch->allocations[2 * i];
        site->end = launch->allocations[2 * i + 1];
        site->writers = &writers[i];
        if (address >= site->start && address + size <= site->end) return;
    }
    fault(t, "global access outside every allocation", address);
}

// In a cooperative launch, a write is safe from blocks that have passed two more fences than its
// own had: that which publishes it, and that which follows the wait.
static u32 signature(void) { return block_number + (launch->is_cooperative ? n_fences * n_blocks : 0); }

static int is_ordered(u32 writer) {
    return (writer - 1) % n_blocks + 1 == block_number ||
           (launch->is_cooperative && (writer - 1) / n_blocks + 2 <= n_fences);
}

static void check_blocks(Thread *t, Site *site, u64 address, u32 size, enum access how) {
    Writers *w = site->writers;
    int is_read = how <= POLL;
    if (is_read && (address >= w->high || address + size <= w->low)) return;
    if (!w->blocks) w->blocks = calloc(site->end - site->start, sizeof(u32)), w->low = address;
    u32 *blocks = w->blocks + (address - site->start), is_atomic = how >= ATOMIC || how == POLL, own = signature();
    for (u32 i = 0; i < size; i++) {
        if (blocks[i] && blocks[i] >> 1 != own && !(is_atomic && blocks[i] & 1) && !is_ordered(blocks[i] >> 1)) {
            if (how != WRITE || blocks[i] & 1) fault(t, "global memory race between blocks", address);
            rewritten.at = (u8 *)OFFSET(address), rewritten.size = size;
            memcpy(rewritten.before, rewritten.at, size);
        }
        if (!is_read && how != SWAP) blocks[i] = 2 * own + is_atomic;
    }
    if (!is_read && address < w->low) w->low = address;
    if (!is_read && address + size > w->high) w->high = address + size;
}

// Blocks may all set a flag, since they write the same value.
void stored(Thread *t) {
    if (!rewritten.at) return;
    u8 *at = rewritten.at;
    rewritten.at = NULL;
    if (memcmp(at, rewritten.before, rewritten.size)) fault(t, "global memory race between blocks", (u64)at);
}

void *locate(Thread *t, u32 site_id, u64 address, u32 size, enum access how) {
    u64 offset = OFFSET(address);
    if (offset & (size - 1)) fault(t, "misaligned access", address);
    note_access(t, &accesses[site_id], address, size, how);
    switch (address - offset) {
    case GLOBAL: {
        Site *site = &sites[site_id];
        if (address < site->start || address + size > site->end) find_allocation(t, site, address, size);
        site->bytes += size;
        check_blocks(t, site, address, size, how);
        launch->global_atomics += how >= ATOMIC;
        if (t->id < 32 && !(ctaid[0] | ctaid[1] | ctaid[2]) && site->seen[t->id] < SAMPLED) {
            site->sectors[site->seen[t->id]++][t->id] = address / 32;
            site->sampled_bytes += size;
        }
        return (void *)offset;
    }
    case SHARED:
        if (offset + size > shared_size) fault(t, "shared access out of bounds", offset);
        check_race(t, offset, how);
        return shared + offset;
    case LOCAL:
        if (offset + size > program.local_bytes) fault(t, "local access out of bounds", offset);
        return t->local + offset;
    case MODULE:
        if (offset + size > program.module_bytes) fault(t, "constant access out of bounds", offset);
        return program.module_data + offset;
    }
    fault(t, "not a device pointer", address);
}

u32 shuffle(Thread *t, char mode, u32 b, u32 c, int *in_range) {
    int lane = t->id % 32, segment = c >> 8 & 31, last = (lane & segment) | (c & 31 & ~segment);
    b &= 31;
    int source = mode == 'u' ? lane - (int)b : mode == 'd' ? lane + (int)b
               : mode == 'b' ? lane ^ (int)b : (lane & segment) | ((int)b & ~segment);
    *in_range = mode == 'u' ? source >= last : source <= last;
    return offers[*in_range ? source : lane];
}

u32 ballot(Thread *t) {
    u32 bits = 0;
    for (int lane = 0; lane < 32; lane++) bits |= (u32)(offers[lane] == 1) << lane;
    return bits & t->mask;
}

// Releases the lanes whose warp operation has everyone that it names; says whether any were.
static int release_warp(Thread *lanes, u32 n) {
    u32 arrived = n < 32 ? ~0u << n : 0, released = 0;
    for (u32 i = 0; i < 32; i++) offers[i] = i < n && lanes[i].state == AT_WARP_OP ? lanes[i].offer : ~0u;
    for (u32 i = 0; i < n; i++) arrived |= (u32)(lanes[i].state >= AT_WARP_OP) << i;
    for (u32 i = 0; i < n; i++)
        if (lanes[i].state == AT_WARP_OP && !(lanes[i].mask & ~arrived)) lanes[i].state = RUNNING, released = 1;
    return released;
}

// The i-th of 0 to n - 1 in a seeded order: a stride that is a prime beyond any n, from an offset.
static u64 shuffled(u64 i, u64 n, u64 salt) {
    static const u64 primes[] = {2654435761, 2246822519, 3266489917, 4294967291};
    u64 hash = (launch->seed + salt) * 0x9E3779B97F4A7C15 >> 32;
    return (i * primes[hash % 4] + hash / 4) % n;
}

// Until the block ends or falls asleep. It says whether it has got any further.
static int run_block(Block *block, u32 n) {
    Thread *threads = block->threads;
    int has_moved = !block->is_asleep;
    u64 at = shuffled(block_number - 1, n_blocks, 0);
    for (int axis = 0; axis < 3; at /= launch->grid[axis++]) ctaid[axis] = at % launch->grid[axis];
    shared = block->shared, shadows = block->shadows;
    if (!block->is_asleep) {
        memset(shared, 0xff, shared_size);  // NaN, so that a read before a write shows
        block->epoch = ++n_epochs, block->n_fences = 0;
    }
    for (u32 i = 0; i < n; i++) {
        if (!block->is_asleep) threads[i].resume = 0;
        if (!block->is_asleep || threads[i].state == ASLEEP) threads[i].state = RUNNING;
    }
    epoch = block->epoch, n_fences = block->n_fences, block->is_asleep = 0;
    for (u32 n_warps = (n + 31) / 32, turn = block_number;; turn++, epoch = ++n_epochs, has_moved = 1) {
        for (u32 warp = 0; warp < n_warps; warp++) {
            u32 first = 32 * shuffled(warp, n_warps, turn), lanes = n - first < 32 ? n - first : 32;
            do {
                for (u32 i = first; i < first + lanes; i++)
                    if (threads[i].state == RUNNING) lane_run++, run_thread(&threads[i]);
                end_round();
            } while (release_warp(threads + first, lanes));
        }
        for (Thread *t = threads; t < threads + n; t++) {
            if (t->state != ASLEEP) continue;
            if (!launch->is_cooperative) fault(t, "deadlock: only a cooperative launch may wait for other blocks", 0);
            block->epoch = epoch, block->n_fences = n_fences, block->is_asleep = 1;
            return has_moved;
        }
        Thread *waiting = NULL;
        barrier_votes = barrier_size = 0;
        for (Thread *t = threads; t < threads + n; t++) {
            if (t->state == AT_WARP_OP) fault(t, "deadlock: a lane named in the mask never arrives", t->mask);
            if (t->state != AT_BARRIER) continue;
            if (waiting && waiting->resume != t->resume) fault(t, "threads wait at different barriers", 0);
            waiting = t, t->state = RUNNING, barrier_votes += t->offer, barrier_size++;
        }
        if (!waiting) return 1;
    }
}

// One after another; and in a cooperative launch, round again for as long as some are asleep.
static void run_blocks(Block *blocks, u32 n) {
    for (int is_first = 1;; is_first = 0) {
        Block *asleep = NULL;
        int has_moved = 0;
        for (block_number = 1; block_number <= n_blocks; block_number++) {
            Block *own = launch->is_cooperative ? &blocks[block_number - 1] : blocks;
            if (is_first || own->is_asleep) has_moved |= run_block(own, n);
            if (own->is_asleep) asleep = own;
        }
        if (!asleep) return;
        if (!has_moved) fault(asleep->threads, "deadlock: a block waits for one that never comes", 0);
    }
}

static Block new_block(u32 n) {
    u64 words = program.n_registers + program.local_bytes / 8 + 2;
    Block block = {malloc(n * sizeof(Thread)), malloc(8 * n * words), malloc(shared_size + 1), calloc(shared_size + 1, sizeof(Shadow))};
    memset(block.threads, 0xff, n * sizeof(Thread));
    memset(block.storage, 0xff, 8 * n * words);
    for (u32 i = 0; i < n; i++) {
        Thread *t = &block.threads[i];
        t->id = i;
        t->r = block.storage + i * words;
        t->local = (u8 *)(t->r + program.n_registers);
        t->tid[0] = i % launch->block[0];
        t->tid[1] = i / launch->block[0] % launch->block[1];
        t->tid[2] = i / launch->block[0] / launch->block[1];
    }
    return block;
}

static void count_traffic(void) {
    for (Access *a = accesses; a < accesses + program.n_sites; a++) {
        f64 again = a->n_sampled ? (f64)a->n * a->retries / a->n_sampled : 0;
        launch->memory_wavefronts += a->n_sampled ? (f64)a->n * a->wavefronts / a->n_sampled : a->n;
        launch->atomic_retries += again;
        launch->memory_wavefronts += 2 * again;  // a load and a swap
        launch->warp_instructions += 5 * again;  // and an addition, a comparison and a branch
    }
    for (Site *site = sites; site < sites + program.n_sites; site++) {
        u64 distinct = 0;
        for (u32 k = 0, n = site->sampled_bytes > 0; n; k++, distinct += n) {
            u64 found[32], top = 0;
            n = 0;
            for (int lane = 0; lane < 32; lane++) {
                if (k >= site->seen[lane]) continue;
                u64 sector = site->sectors[k][lane];
                int repeated = 0;
                if (sector > top) top = sector;
                else for (u32 other = n; other && !repeated; other--) repeated = found[other - 1] == sector;
                if (!repeated) found[n++] = sector;
            }
        }
        launch->bytes_requested += site->bytes;
        launch->bytes_in_sectors += site->sampled_bytes ? 32.0 * distinct * site->bytes / site->sampled_bytes : site->bytes;
    }
}

void run_kernel(Launch *l) {
    u32 n = l->block[0] * l->block[1] * l->block[2];
    sites = malloc(program.n_sites * sizeof(Site));
    accesses = malloc(program.n_sites * sizeof(Access));
    sampled = malloc(program.n_sites * sizeof(Access *));
    stretches = calloc(program.n_stretches, sizeof(Visits));
    for (u32 i = 0; i < program.n_sites; i++) {  // a sample is written before it is read
        memset(&sites[i], 0, offsetof(Site, sectors));
        memset(&accesses[i], 0, offsetof(Access, addresses));
    }
    launch = l, n_sampled = 0, round_number++;
    shared_size = program.static_shared + l->dynamic_shared;
    n_blocks = (u64)l->grid[0] * l->grid[1] * l->grid[2];
    u32 n_resident = l->is_cooperative ? n_blocks : 1;
    Block *blocks = malloc(n_resident * sizeof(Block));
    for (u32 i = 0; i < n_resident; i++) blocks[i] = new_block(n);
    writers = calloc(l->n_allocations + 1, sizeof(Writers)), rewritten.at = NULL;
    if (!setjmp(on_fault)) run_blocks(blocks, n);
    count_traffic();
    for (u32 i = 0; i < l->n_allocations; i++) free(writers[i].blocks);
    for (Block *b = blocks; b < blocks + n_resident; b++) free(b->threads), free(b->storage), free(b->shared), free(b->shadows);
    free(blocks), free(sites), free(accesses), free(sampled), free(stretches), free(writers);
}
