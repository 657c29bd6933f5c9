# A pulp pressure screen (Estévez-Reyes 1995). Try it with: offnominal demo screen
# It needs `fit` on a minute or two of healthy running. See docs/blocks/pencil.md.
version: 1
mode: live

connections:
  plc: {protocol: modbus, host: 127.0.0.1, port: 5020, unit: 1}

scans:
  fast: {poll: 300 Hz}    # the screen's losses settle within 30 ms

tags:                     # adjacent registers, so that one request reads them all at one instant
  feed_flow: {from: plc, holding: 0, type: float32, unit: L/min, range: [0, 8000], spikes: {min_size: 100}}
  accept_flow: {from: plc, holding: 2, type: float32, unit: L/min, range: [0, 8000], spikes: {min_size: 100}}
  reject_flow: {from: plc, holding: 4, type: float32, unit: L/min, range: [0, 4000], spikes: {min_size: 40}}
  feed_pressure: {from: plc, holding: 6, type: float32, unit: kPa, range: [0, 700], spikes: {min_size: 15}}
  accept_pressure: {from: plc, holding: 8, type: float32, unit: kPa, range: [0, 700], spikes: {min_size: 15}}
  reject_pressure: {from: plc, holding: 10, type: float32, unit: kPa, range: [0, 700], spikes: {min_size: 15}}

blocks:
  pressure_drop: {type: formula, value: feed_pressure - accept_pressure}
  accept_squared: {type: formula, value: (accept_flow / 1000)**2}

  # Indicator 1: hydraulic resistance, which throughput doesn't change. `fit` learns its healthy value.
  # The mat of fibres on a healthy plate moves it by some 4 %, so the limit stands five times that far off.
  resistance: {type: formula, value: pressure_drop / accept_squared, while: accept_flow > 300}
  resistance_high: {type: chart, method: rising, signal: resistance, limit: 1.2, window: 1 s, max_gap: 3 s}

  # Indicator 2: how fast the loss across the plate responds. The thesis found 108 ± 8 /s on a healthy screen,
  # 156 /s at a higher throughput, and over 190 /s while it blinds. With flow meters of 0.5 %, the data
  # support one pole and need a memory of some seconds. The pressure transmitters are too slow to help.
  screen:
    type: pencil
    output: accept_flow
    inputs: [feed_flow, reject_flow]
    noise: {feed_flow: 10, reject_flow: 2.5}
    order: 1
    memory: 5 s
    tolerance: 0.25
    max_gap: 1 s
  rate_range:             # twice in succession above 196 /s
    {type: chart, method: range, signal: screen.rate_feed_flow, direction: up, healthy: 108, sigma: 11, limit: 8, window: 0.5 s, max_gap: 1 s}
  rate_average:           # twice in succession 99 /s above its average so far
    {type: chart, method: average, signal: screen.rate_feed_flow, direction: up, healthy: 108, sigma: 11, limit: 9, window: 0.5 s, max_gap: 1 s}
  rate_difference:        # up by its healthy value from one window to the next
    {type: chart, method: difference, signal: screen.rate_feed_flow, direction: up, healthy: 108, window: 4 s, max_gap: 1 s}
  rate_rising:            # rising, and above twice its healthy value
    {type: chart, method: rising, signal: screen.rate_feed_flow, healthy: 108, window: 0.5 s, max_gap: 1 s}
  rate_high: {type: formula, value: rate_range.fault or rate_average.fault or rate_difference.fault or rate_rising.fault}

  # The slope index is negative when the pressure drop rises while the flow falls. Process noise does that
  # on a healthy screen too, as the thesis found, so it is only for comparison and raises no alarm.
  slope: {type: pencil, output: pressure_drop, inputs: [accept_squared], order: 0, memory: 3 s, tolerance: 0.3, max_gap: 1 s}
  slope_negative: {type: formula, value: slope.gain_accept_squared < 0}

  # The reject side. The rotor adds 27 kPa.
  reject_resistance: {type: formula, value: (feed_pressure + 27 - reject_pressure) / (reject_flow / 1000)**2, while: reject_flow > 100}
  reject_high: {type: chart, method: rising, signal: reject_resistance, limit: 1.3, window: 1 s, max_gap: 3 s}

alarms:
  # The rate counts only while it is known, and not at a high throughput, which raises it nearly to its limit.
  # It falls back once the plate is plugged, and it is the resistance that holds the alarm then.
  blinding:
    when: resistance_high.fault or (known(rate_high) and rate_high and accept_flow < 1900)
    while: accept_flow > 300
    on_delay: 0.3 s
    off_delay: 5 s
    unknown_delay: 1 s
    priority: high
    message: The screen plate is blinding. Lower the accept flow
    write: {to: plc, coil: 0}
    write_valid: {to: plc, coil: 1}
  reject_plugging:
    when: reject_high.fault
    off_delay: 5 s
    unknown_delay: 1 s
    message: The reject pipe is plugging
    write: {to: plc, coil: 2}
    write_valid: {to: plc, coil: 3}
  pressure_trip:          # the usual protection, for comparison: twice the design pressure drop
    when: pressure_drop > 60
    deadband: 5
    on_delay: 0.1 s
    unknown_delay: 1 s
    message: High pressure drop
    write: {to: plc, coil: 4}
    write_valid: {to: plc, coil: 5}

hints:
  accept_hint:            # the most accept flow that is advisable
    value: 1200 if blinding else 2250
    limits: [1000, 2250]
    unit: L/min
    unknown_delay: 1 s
    write: {to: plc, holding: 100, type: float32}
    write_valid: {to: plc, coil: 6}

publish:
  accept_rate_out: {value: rate_rising.statistic, write: {to: plc, holding: 102, type: float32}, write_valid: {to: plc, coil: 7}}
  resistance_out: {value: resistance_high.statistic, write: {to: plc, holding: 104, type: float32}, write_valid: {to: plc, coil: 8}}

heartbeat: {period: 1 s, write: {to: plc, holding: 200, type: uint16}}
