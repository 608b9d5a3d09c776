// A passive balancer for four cells in series, on an Arduino Uno or Nano.
//
// A0 to A3 read the taps of cells 1 to 4 against the pack's negative end, each through a divider. D2 to D5
// drive one optocoupler each, which puts 33 Ohm (1 W) across its cell; give each a pull-down resistor.
// A4 reads a TMP36 on the cells. Ten bits resolve 5 mV a cell at best, so use a threshold of 50 mV or more.

#include <avr/wdt.h>
#include <cellbench_board.h>

const uint8_t CELLS = 4, SAMPLES = 16;
const uint8_t TAP_PINS[CELLS] = {A0, A1, A2, A3}, BLEED_PINS[CELLS] = {2, 3, 4, 5}, SENSOR_PIN = A4;
// Measure these, or correct each cell in the bench file.
const float REFERENCE_MV = 5000, DIVIDERS[CELLS] = {1, 2, 3, 4};

cb_board board;
cb_state state;

float pinMillivolts(uint8_t pin) {
  long sum = 0;
  for (uint8_t sample = 0; sample < SAMPLES; sample++) sum += analogRead(pin);
  return REFERENCE_MV * sum / (1024.0f * SAMPLES);
}

float tapMillivolts(uint16_t cell) { return DIVIDERS[cell] * pinMillivolts(TAP_PINS[cell]); }

int32_t measure(cb_quantity quantity, uint16_t index) {
  // A TMP36 gives 500 mV at 0 degC, and a millivolt for each tenth of a degree.
  if (quantity == CB_SENSOR_DEGC) return (int32_t)(pinMillivolts(SENSOR_PIN) - 500);
  return (int32_t)(10 * (tapMillivolts(index) - (index ? tapMillivolts(index - 1) : 0)));
}

void openAll() {
  for (uint8_t cell = 0; cell < CELLS; cell++) digitalWrite(BLEED_PINS[cell], LOW);
}

void closeSwitches(const cb_pattern *pattern) {
  for (uint8_t cell = 0; cell < CELLS; cell++) digitalWrite(BLEED_PINS[cell], pattern->active[cell] ? HIGH : LOW);
}

void sendByte(char byte) { Serial.write(byte); }

uint32_t nowMilliseconds() { return (uint32_t)millis(); }

void setup() {
  for (uint8_t cell = 0; cell < CELLS; cell++) pinMode(BLEED_PINS[cell], OUTPUT);
  board.name = "Arduino-passive";
  board.cells = CELLS;
  board.modules = 1;
  board.sensors = 1;
  board.modes = CB_BLEED;
  board.watchdog_ms = 3000;
  board.settle_ms = 50;
  board.bleed_mohm = 33000;
  board.send = sendByte;
  board.now_ms = nowMilliseconds;
  board.open_all = openAll;
  board.close = closeSwitches;
  board.measure = measure;
  cb_start(&state, &board);
  Serial.begin(115200);
  // If this program hangs, the reset lets the pull-downs open the switches.
  wdt_enable(WDTO_1S);
}

void loop() {
  wdt_reset();
  if (Serial.available()) cb_receive(&state, (char)Serial.read());
  cb_poll(&state);
}
