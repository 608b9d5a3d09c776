#include "cellbench_board.h"

#include <stddef.h>
#include <string.h>

#define TANKS (CB_ADJACENT | CB_PAIR | CB_BUS | CB_DOCK)
#define CONVERTERS (CB_SHARE | CB_BUCK | CB_BRIDGE)
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* A parser returns one of these, or NULL. */
static const char SYNTAX[] = "syntax", RANGE[] = "range", SHORT[] = "short";
static const char HEX[] = "0123456789ABCDEF";

static const struct {
    const char *verb, *skill;
    cb_mode mode;
} MODES[] = {
    {"BLEED", "bleed", CB_BLEED}, {"ADJACENT", "adjacent", CB_ADJACENT}, {"PAIR", "pair", CB_PAIR},
    {"BUS", "bus", CB_BUS},       {"DOCK", "dock", CB_DOCK},             {"SET", "share", CB_SHARE},
    {"SET", "buck", CB_BUCK},     {"SET", "bridge", CB_BRIDGE},
};

static uint16_t crc_with(uint16_t crc, char byte) {
    crc ^= (uint16_t)((unsigned)(uint8_t)byte << 8);
    for (int bit = 0; bit < 8; bit++) crc = (uint16_t)((unsigned)crc << 1 ^ (crc & 0x8000u ? 0x1021u : 0u));
    return crc;
}

/* Replies are sent as they are made, so that 256 cells need no buffer. */

static void put_char(cb_state *state, char byte) {
    state->crc = crc_with(state->crc, byte);
    state->board->send(byte);
}

static void put(cb_state *state, const char *text) {
    while (*text) put_char(state, *text++);
}

static void put_whole(cb_state *state, const char *before, uint32_t value) {
    char digits[10];
    int count = 0;
    put(state, before);
    do digits[count++] = (char)('0' + value % 10);
    while (value /= 10);
    while (count) put_char(state, digits[--count]);
}

static void put_signed(cb_state *state, const char *before, int32_t value) {
    put(state, before);
    put_whole(state, value < 0 ? "-" : "", (uint32_t)(value < 0 ? -value : value));
}

static void put_span(cb_state *state, const char *key, cb_span span) {
    put_whole(state, key, span.least);
    put_whole(state, ",", span.usual);
    put_whole(state, ",", span.most);
}

static void put_measured(cb_state *state, const char *key, cb_quantity quantity, uint16_t count) {
    if (!((state->board->quantities | CB_CELL_MV | CB_SENSOR_DEGC) & quantity)) return;
    for (uint16_t index = 0; index < count; index++) {
        int32_t tenths = state->board->measure(quantity, index);
        put(state, index ? "," : key);
        if (tenths == CB_UNKNOWN) {
            put(state, "nan");
        } else {
            uint32_t size = (uint32_t)(tenths < 0 ? -tenths : tenths);
            put_whole(state, tenths < 0 ? "-" : "", size / 10);
            put_whole(state, ".", size % 10);
        }
    }
}

static void put_identity(cb_state *state) {
    const cb_board *board = state->board;
    const char *separator = "";
    put(state, " OK protocol=1 name=");
    put(state, board->name);
    put_whole(state, " cells=", board->cells);
    put_whole(state, " modules=", board->modules);
    put_whole(state, " sensors=", board->sensors);
    put(state, " can=");
    for (size_t index = 0; index < COUNT(MODES); index++) {
        if (board->modes & MODES[index].mode) {
            put(state, separator);
            put(state, MODES[index].skill);
            separator = ",";
        }
    }
    if (board->quantities & CB_TANK_MA) {
        put(state, separator);
        put(state, "sense");
    }
    put_whole(state, " watchdog_ms=", board->watchdog_ms);
    put_whole(state, " settle_ms=", board->settle_ms);
    if (board->modes & CB_BLEED) put_whole(state, " bleed_mOhm=", board->bleed_mohm);
    if (board->modes & CONVERTERS) {
        put_signed(state, " set=", board->set_least);
        put_signed(state, ",", board->set_most);
        put_whole(state, " efficiency=", board->efficiency);
        put_whole(state, " most_mA=", board->most_ma);
    }
    if (board->modes & (TANKS | CONVERTERS)) put_whole(state, " loop_mOhm=", board->loop_mohm);
    if (board->modes & TANKS) {
        put_span(state, " Hz=", board->hz);
        put_span(state, " duty=", board->duty);
        put_whole(state, " tank_nF=", board->tank_nf);
        put_whole(state, " tank_nH=", board->tank_nh);
        put_whole(state, " coil_mOhm=", board->coil_mohm);
    }
}

static void put_on(cb_state *state) { put(state, state->pattern.mode == CB_OFF ? " OK on=0" : " OK on=1"); }

static void put_reading(cb_state *state) {
    const cb_board *board = state->board;
    put_on(state);
    put(state, " fault=");
    put(state, state->fault ? state->fault : state->has_timed_out ? "watchdog" : "none");
    put(state, " active=");
    for (uint16_t cell = 0; cell < board->cells; cell++) put_char(state, state->pattern.active[cell] ? '1' : '0');
    put_measured(state, " mV=", CB_CELL_MV, board->cells);
    put_measured(state, " degC=", CB_SENSOR_DEGC, board->sensors);
    put_measured(state, " mA=", CB_CELL_MA, board->cells);
    put_measured(state, " tank_mA=", CB_TANK_MA, board->modules);
    put_measured(state, " bus_mV=", CB_BUS_MV, 1);
    put_measured(state, " board_degC=", CB_BOARD_DEGC, 1);
    put_measured(state, " out_mV=", CB_OUTPUT_MV, board->modules);
    put_measured(state, " duty=", CB_DUTY_PER_MILLE, board->modules);
}

/* Reading a request. Each of these moves `*at` past what it takes. */

static bool take(const char **at, char wanted) {
    if (**at != wanted) return false;
    ++*at;
    return true;
}

static bool take_word(const char **at, const char *word) {
    size_t length = strlen(word);
    if (strncmp(*at, word, length) != 0 || ((*at)[length] != ' ' && (*at)[length] != '\0')) return false;
    *at += length;
    return true;
}

/* A number that is too large stays too large, and does not wrap into range. */
static bool take_whole(const char **at, uint32_t *value) {
    const char *start = *at;
    for (*value = 0; **at >= '0' && **at <= '9'; ++*at)
        *value = *value >= 400000000ul ? UINT32_MAX : *value * 10 + (uint32_t)(**at - '0');
    return *at != start;
}

static bool take_group(const char **at, uint32_t ends[2]) {
    if (!take_whole(at, &ends[0])) return false;
    ends[1] = ends[0];
    return !take(at, '-') || take_whole(at, &ends[1]);
}

static bool is_within(cb_span span, uint32_t value) { return span.least <= value && value <= span.most; }

static const char *parse_bleed(const cb_board *board, const char *at, cb_pattern *pattern) {
    size_t count = strspn(at, "01");
    if (count == 0 || at[count] != '\0') return SYNTAX;
    if (count != board->cells) return RANGE;
    for (size_t cell = 0; cell < count; cell++) pattern->active[cell] = at[cell] == '1';
    return NULL;
}

static const char *parse_pairs(const cb_board *board, const char *at, uint32_t hz, cb_pattern *pattern) {
    uint32_t size = board->cells / board->modules;
    do {
        uint32_t first[2], second[2], module;
        if (!(take(&at, ' ') && take_group(&at, first) && take(&at, ':') && take_group(&at, second))) return SYNTAX;
        if (first[0] < 1 || first[0] > first[1] || first[1] > board->cells) return RANGE;
        if (second[0] < 1 || second[0] > second[1] || second[1] > board->cells) return RANGE;
        module = (first[0] - 1) / size;
        if ((first[1] - 1) / size != module || (second[0] - 1) / size != module || (second[1] - 1) / size != module)
            return SHORT;
        if (first[0] == second[0] || first[1] - first[0] != second[1] - second[0] || pattern->pair[module].size)
            return SHORT;
        pattern->hz[module] = hz;
        pattern->pair[module].first = (uint16_t)(first[0] - 1);
        pattern->pair[module].second = (uint16_t)(second[0] - 1);
        pattern->pair[module].size = (uint16_t)(first[1] - first[0] + 1);
        for (uint32_t step = 0; first[0] + step <= first[1]; step++)
            pattern->active[first[0] - 1 + step] = pattern->active[second[0] - 1 + step] = true;
    } while (*at);
    return NULL;
}

static const char *parse_switched(const cb_board *board, const char *at, cb_pattern *pattern) {
    bool is_dock = pattern->mode == CB_DOCK, is_in_range = true;
    uint32_t hz, duty;
    uint16_t count = 0;
    do {
        if (!take_whole(&at, &hz)) return SYNTAX;
        is_in_range = is_in_range && count < board->modules && (is_within(board->hz, hz) || (is_dock && hz == 0));
        if (is_in_range && is_dock) pattern->hz[count] = hz;
        count++;
    } while (is_dock && take(&at, ','));
    if (!(take(&at, ' ') && take_whole(&at, &duty)) || (*at && pattern->mode != CB_PAIR)) return SYNTAX;
    if (!is_in_range || !is_within(board->duty, duty) || (is_dock && count != board->modules)) return RANGE;
    pattern->duty = (uint16_t)duty;
    if (pattern->mode == CB_PAIR) return parse_pairs(board, at, hz, pattern);
    for (uint16_t cell = 0; cell < board->cells; cell++) {
        uint32_t *module_hz = &pattern->hz[cell / (board->cells / board->modules)];
        if (!is_dock) *module_hz = hz;
        pattern->active[cell] = *module_hz != 0;
    }
    return NULL;
}

static const char *parse_set_points(const cb_board *board, const char *at, cb_pattern *pattern) {
    bool is_in_range = true;
    uint16_t count = 0;
    do {
        bool is_negative = take(&at, '-');
        uint32_t size;
        int32_t value;
        if (!take_whole(&at, &size)) return SYNTAX;
        value = size > INT32_MAX ? INT32_MAX : is_negative ? -(int32_t)size : (int32_t)size;
        is_in_range = is_in_range && count < board->modules &&
                      (value == 0 || (board->set_least <= value && value <= board->set_most));
        if (is_in_range) pattern->set[count++] = value;
    } while (take(&at, ','));
    if (*at) return SYNTAX;
    if (!is_in_range || count != board->modules) return RANGE;
    for (uint16_t cell = 0; cell < board->cells; cell++)
        pattern->active[cell] = pattern->set[cell / (board->cells / board->modules)] != 0;
    return NULL;
}

/* Acting on it. */

static void switch_off(cb_state *state) {
    state->board->open_all();
    memset(&state->pattern, 0, sizeof state->pattern);
}

/* Break before make. The pattern that is on already is left running, since a pack's current may depend on it. */
static void switch_to(cb_state *state, const cb_pattern *pattern) {
    /* Bypassed converters still close the bus. */
    bool is_any_active = (pattern->mode & CONVERTERS) != 0;
    state->has_timed_out = false;
    if (memcmp(pattern, &state->pattern, sizeof *pattern) == 0) return;
    if (!(state->pattern.mode & CONVERTERS)) switch_off(state);
    for (uint16_t cell = 0; cell < state->board->cells; cell++) is_any_active |= pattern->active[cell];
    if (is_any_active) {
        memcpy(&state->pattern, pattern, sizeof *pattern);
        state->board->close(&state->pattern);
    }
}

static const char *set_pattern(cb_state *state, cb_mode mode, const char *at) {
    cb_pattern pattern;
    const char *error;
    if (!(state->board->modes & mode)) return "unsupported";
    if (!take(&at, ' ')) return SYNTAX;
    memset(&pattern, 0, sizeof pattern);
    pattern.mode = mode;
    error = (mode == CB_BLEED ? parse_bleed : mode & TANKS ? parse_switched : parse_set_points)(state->board, at, &pattern);
    if (error || state->fault) return error ? error : "fault";
    switch_to(state, &pattern);
    put_on(state);
    return NULL;
}

static bool is_harmless(const char *command) {
    return !strcmp(command, "ID") || !strcmp(command, "READ") || !strcmp(command, "OFF");
}

static const char *carry_out(cb_state *state, const char *at) {
    if (!strcmp(at, "ID")) {
        put_identity(state);
    } else if (!strcmp(at, "READ")) {
        put_reading(state);
    } else if (!strcmp(at, "OFF")) {
        switch_off(state);
        state->fault = NULL;
        state->has_timed_out = false;
        put_on(state);
    } else {
        if (take_word(&at, "SET")) return set_pattern(state, (cb_mode)(state->board->modes & CONVERTERS), at);
        for (size_t index = 0; index < COUNT(MODES); index++)
            if (take_word(&at, MODES[index].verb)) return set_pattern(state, MODES[index].mode, at);
        if (take_word(&at, "ID") || take_word(&at, "READ") || take_word(&at, "OFF")) return SYNTAX;
        return take_word(&at, "CAPTURE") || take_word(&at, "WAVE") ? "unsupported" : "unknown";
    }
    return NULL;
}

static char upper(char byte) { return byte >= 'a' && byte <= 'z' ? (char)(byte - 'a' + 'A') : byte; }

/* Whether the line ends in its own checksum, which is then cut off. */
static bool strip_checksum(char *line, uint16_t length) {
    uint16_t crc = 0xFFFF;
    if (length < 6 || line[length - 6] != ' ' || line[length - 5] != '*') return false;
    for (uint16_t index = 0; index < length - 5; index++) crc = crc_with(crc, line[index]);
    for (int digit = 0; digit < 4; digit++)
        if (upper(line[length - 1 - digit]) != HEX[crc >> 4 * digit & 15]) return false;
    line[length - 6] = '\0';
    return true;
}

static void answer(cb_state *state) {
    const char *at = state->line, *error;
    bool is_signed = !state->is_overlong && strip_checksum(state->line, state->length);
    uint32_t number;
    uint16_t crc;
    for (char *each = state->line; *each; each++) *each = upper(*each);
    if (!(take_whole(&at, &number) && number <= 65535u && take(&at, ' '))) {
        number = 0;
        at = state->line;
        is_signed = false;
    }
    /* A request that comes too late must find the board off. */
    cb_poll(state);
    if (is_signed) state->heard_ms = state->board->now_ms();
    state->crc = 0xFFFF;
    put_whole(state, "", number);
    error = state->is_overlong ? SYNTAX : is_signed || is_harmless(state->line) ? carry_out(state, at) : "checksum";
    if (error) {
        put(state, " ERR ");
        put(state, error);
    }
    put(state, " ");
    crc = state->crc;
    put(state, "*");
    for (int digit = 3; digit >= 0; digit--) put_char(state, HEX[crc >> 4 * digit & 15]);
    put(state, "\n");
}

bool cb_start(cb_state *state, const cb_board *board) {
    memset(state, 0, sizeof *state);
    board->open_all();
    if (board->cells < 1 || board->cells > CB_MOST_CELLS || board->modules < 1 || board->modules > CB_MOST_MODULES ||
        board->cells % board->modules)
        return false;
    state->board = board;
    return true;
}

void cb_receive(cb_state *state, char byte) {
    if (!state->board) return;
    if (byte == '\r' || byte == '\n') {
        state->line[state->length] = '\0';
        if (state->length) answer(state);
        state->length = 0;
        state->is_overlong = false;
    } else if (state->length < CB_LONGEST_LINE) {
        /* A NUL would hide the rest of the line. */
        state->line[state->length++] = byte ? byte : '?';
    } else {
        state->is_overlong = true;
    }
}

void cb_poll(cb_state *state) {
    const cb_board *board = state->board;
    if (!board) return;
    if (!state->fault && board->fault) state->fault = board->fault();
    if (state->pattern.mode == CB_OFF) return;
    state->has_timed_out = (uint32_t)(board->now_ms() - state->heard_ms) >= board->watchdog_ms;
    if (state->fault || state->has_timed_out) switch_off(state);
}
