/* The board side of the Cellbench board protocol, version 1. C99, with no allocation and no floating point.
 *
 * Describe the board in a cb_board, call cb_start once, hand every received byte to cb_receive, and call
 * cb_poll at least every 50 ms. None of these may interrupt another. Back cb_poll with the chip's own
 * watchdog, and wire the switches so that they are open while the chip is in reset.
 */
#ifndef CELLBENCH_BOARD_H
#define CELLBENCH_BOARD_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* They size the buffers, so change them for every file alike. */
#ifndef CB_MOST_CELLS
#define CB_MOST_CELLS 24
#endif
#ifndef CB_MOST_MODULES
#define CB_MOST_MODULES 4
#endif
#define CB_LONGEST_LINE (40 + (CB_MOST_CELLS > 16 * CB_MOST_MODULES ? CB_MOST_CELLS : 16 * CB_MOST_MODULES))

/* What `measure` returns for a reading that failed. */
#define CB_UNKNOWN INT32_MIN

typedef enum {
    CB_OFF = 0,
    CB_BLEED = 1,
    CB_ADJACENT = 2,
    CB_PAIR = 4,
    CB_BUS = 8,
    CB_DOCK = 16,
    /* A board with converters has one of these, and no other mode. */
    CB_SHARE = 32,
    CB_BUCK = 64,
    CB_BRIDGE = 128
} cb_mode;

/* Each is in tenths of its unit. A current is positive into a cell or module, or from a pair's first side. */
typedef enum {
    CB_CELL_MV = 1,
    CB_SENSOR_DEGC = 2,
    CB_CELL_MA = 4,
    CB_TANK_MA = 8,
    CB_BUS_MV = 16,
    CB_BOARD_DEGC = 32,
    CB_OUTPUT_MV = 64,
    CB_DUTY_PER_MILLE = 128
} cb_quantity;

/* Two groups of `size` cells by their lowest indices, counted from 0 over the pack. Size 0 is no pair. */
typedef struct {
    uint16_t first, second, size;
} cb_pair;

typedef struct {
    cb_mode mode;
    /* Per mille of a period. */
    uint16_t duty;
    /* For each module; 0 if it is not switched. */
    uint32_t hz[CB_MOST_MODULES];
    cb_pair pair[CB_MOST_MODULES];
    /* Of each converter: millivolts in CB_SHARE, otherwise millionths. */
    int32_t set[CB_MOST_MODULES];
    /* The cells that take part; in CB_BLEED, those to bleed. */
    bool active[CB_MOST_CELLS];
} cb_pattern;

typedef struct {
    uint32_t least, usual, most;
} cb_span;

typedef struct {
    /* One word, without '*'. */
    const char *name;
    uint16_t cells, modules, sensors;
    /* The cb_modes that it can do; the cb_quantities that it reads besides cells and sensors. */
    unsigned modes, quantities;
    uint16_t watchdog_ms, settle_ms;
    uint32_t bleed_mohm;
    /* With a capacitor as the tank, keep duty.most under 500 by the switches' dead time. */
    cb_span hz, duty;
    uint32_t tank_nf, tank_nh, coil_mohm, loop_mohm;
    /* With converters: the range of a set-point, their efficiency per mille, and their own current limit. */
    int32_t set_least, set_most;
    uint32_t efficiency, most_ma;

    void (*send)(char byte);
    /* It may wrap around. */
    uint32_t (*now_ms)(void);
    /* Opens every switch, and returns only once none conducts. */
    void (*open_all)(void);
    /* Called with a pattern that has been checked, straight after open_all. Only converters that are running
     * get new set-points without it, and must move to them without letting the bus drop. */
    void (*close)(const cb_pattern *pattern);
    int32_t (*measure)(cb_quantity quantity, uint16_t index);
    /* One word for what is wrong now, or NULL. May itself be NULL. */
    const char *(*fault)(void);
} cb_board;

/* Its fields are the library's own. */
typedef struct {
    const cb_board *board;
    cb_pattern pattern;
    const char *fault;
    uint32_t heard_ms;
    uint16_t crc, length;
    bool is_overlong, has_timed_out;
    char line[CB_LONGEST_LINE + 1];
} cb_state;

/* Opens every switch. False, and the board stays silent, if it does not fit the buffers. */
bool cb_start(cb_state *state, const cb_board *board);
void cb_receive(cb_state *state, char byte);
void cb_poll(cb_state *state);

#ifdef __cplusplus
}
#endif
#endif
