/* A Modbus server on libmodbus: `modbus_server tcp|rtu PORT` on loopback, or `modbus_server serial DEVICE UNIT`.
 *
 * Each table has addresses 0 to 29999. It prints its port, then answers each line of standard input with one:
 *   set TABLE ADDRESS VALUE     TABLE is h, i, c or d
 *   get TABLE ADDRESS COUNT
 *   play TABLE ADDRESS WIDTH FILE   each read from ADDRESS first gets the file's next WIDTH registers there
 *   clocks COUNT                holding 4k is a float64: 1e9 * (k + 1) + the monotonic clock
 *   log FILE                    append each write that is stored: the clock, and the request in hexadecimal
 *   refuse COIL                 answer writes of this coil with exception 4; -1 for none
 *   counts                      the clock, the reads that `play` served, all reads, all writes
 *   delays                      microseconds from each played change of the last register to a write of the last coil
 */
#include <modbus.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { SIZE = 30000, MOST_DELAYS = 100000, MOST_PLAYED = 1 << 22 };

static modbus_mapping_t *map;
static long reads, writes, played, rows, delay_count;
static int play_function, play_address, play_width, clocks, previous;
static int refused = -1;
static FILE *stores;
static uint16_t recording[MOST_PLAYED];
static double delays[MOST_DELAYS], replied;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static uint16_t *registers(char table) { return table == 'h' ? map->tab_registers : map->tab_input_registers; }
static uint8_t *bits(char table) { return table == 'c' ? map->tab_bits : map->tab_input_bits; }

static void command(const char *line) {
    char table, path[4096];
    int address, n;
    if (sscanf(line, "set %c %d %d", &table, &address, &n) == 3) {
        if (strchr("hi", table)) registers(table)[address] = n;
        else bits(table)[address] = n;
    } else if (sscanf(line, "get %c %d %d", &table, &address, &n) == 3) {
        for (int k = address; k < address + n; k++)
            printf("%d ", strchr("hi", table) ? registers(table)[k] : bits(table)[k]);
    } else if (sscanf(line, "play %c %d %d %4095[^\n]", &table, &play_address, &play_width, path) == 4) {
        FILE *file = fopen(path, "rb");
        rows = fread(recording, 2, MOST_PLAYED, file) / play_width;
        fclose(file);
        play_function = table == 'h' ? 3 : 4;
    } else if (sscanf(line, "log %4095[^\n]", path) == 1) {
        stores = fopen(path, "a");
    } else if (sscanf(line, "refuse %d", &n) == 1) {
        refused = n;
    } else if (!strncmp(line, "counts", 6)) {
        printf("%.6f %ld %ld %ld", now(), played, reads, writes);
    } else if (!strncmp(line, "delays", 6)) {
        for (long k = 0; k < delay_count; k++) printf("%.1f ", 1e6 * delays[k]);
        delay_count = 0;
    } else {
        sscanf(line, "clocks %d", &clocks);
    }
    putchar('\n');
    fflush(stdout);
}

static int answer(modbus_t *context) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int length = modbus_receive(context, request);
    if (length <= 0) return length;
    const uint8_t *pdu = request + modbus_get_header_length(context);
    int playing = pdu[0] == play_function && (pdu[1] << 8 | pdu[2]) == play_address;
    if (pdu[0] <= 4) reads++;
    else writes++;
    if (pdu[0] == 5 && (pdu[1] << 8 | pdu[2]) == refused)
        return modbus_reply_exception(context, request, MODBUS_EXCEPTION_SLAVE_OR_SERVER_FAILURE);
    if (stores && pdu[0] > 4) {
        fprintf(stores, "%.6f ", now());
        for (const uint8_t *byte = pdu; byte < request + length; byte++) fprintf(stores, "%02x", *byte);
        fputc('\n', stores);
        fflush(stores);
    }
    if (pdu[0] == 5 && (pdu[1] << 8 | pdu[2]) == SIZE - 1 && replied && delay_count < MOST_DELAYS) {
        delays[delay_count++] = now() - replied;
        replied = 0;
    }
    if (playing)
        memcpy(registers(pdu[0] == 3 ? 'h' : 'i') + play_address, recording + played++ % rows * play_width,
               2 * play_width);
    for (int k = 0; k < clocks; k++) {
        union { double value; uint64_t bits; } clock = {1e9 * (k + 1) + now()};
        for (int word = 0; word < 4; word++) map->tab_registers[4 * k + word] = clock.bits >> 16 * (3 - word);
    }
    if (playing && played > 1) {
        const uint16_t *last = recording + (played - 1) % rows * play_width + play_width - 1;
        if (*last != previous) replied = now();
        previous = *last;
    }
    return modbus_reply(context, request, length, map);
}

int main(int argc, char **argv) {
    int serial = argc == 4, listener = -1, on = 1;
    modbus_t *tcp = modbus_new_tcp("127.0.0.1", atoi(argv[2]));
    modbus_t *context = strcmp(argv[1], "tcp") ? modbus_new_rtu(argv[2], 115200, 'N', 8, 1) : tcp;
    struct sockaddr_in bound = {0};
    socklen_t size = sizeof bound;
    fd_set open;
    signal(SIGPIPE, SIG_IGN);
    setvbuf(stdin, NULL, _IONBF, 0);
    map = modbus_mapping_new(SIZE, SIZE, SIZE, SIZE);
    FD_ZERO(&open);
    FD_SET(0, &open);
    modbus_set_slave(context, serial ? atoi(argv[3]) : 1);
    if (serial) {
        if (modbus_connect(context) < 0) return perror(argv[2]), 1;
        FD_SET(modbus_get_socket(context), &open);
    } else {
        if ((listener = modbus_tcp_listen(tcp, 16)) < 0) return perror("listen"), 1;
        getsockname(listener, (struct sockaddr *)&bound, &size);
        FD_SET(listener, &open);
    }
    printf("%d\n", ntohs(bound.sin_port));
    fflush(stdout);
    for (;;) {
        fd_set ready = open;
        if (select(64, &ready, NULL, NULL, NULL) < 0) continue;
        for (int fd = 0; fd < 64; fd++) {
            char line[8192];
            if (!FD_ISSET(fd, &ready)) continue;
            if (fd == 0) {
                if (!fgets(line, sizeof line, stdin)) return 0;
                command(line);
            } else if (fd == listener) {
                int client = accept(listener, NULL, NULL);
                if (client < 0) continue;
                setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
                FD_SET(client, &open);
            } else {
                modbus_set_socket(context, fd);
                if (answer(context) < 0 && !serial) {
                    close(fd);
                    FD_CLR(fd, &open);
                }
            }
        }
    }
}
