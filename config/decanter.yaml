# A decanter centrifuge (Larsen and Alstrøm). Try it with: offnominal demo decanter
version: 1
mode: live                # the default, shadow, computes and logs everything and writes nothing

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}
  plc: {protocol: modbus, host: 127.0.0.1, port: 5020, unit: 1}

scans:
  main: {poll: 1 s, sample: 10 s}

tags:
  torque: {from: dcs, node: "nsu=urn:plant;s=Torque", unit: Nm, range: [0, 12000]}
  speed: {from: plc, holding: 100, type: float32, order: CDAB, unit: rad/s}

blocks:
  # The torque is an offset, which the feed sets, plus an inverse response to the differential speed.
  bowl:
    type: kalman
    inputs: [speed]
    measurements: [torque]
    states: [solids, offset]
    A: [[0.5335, 0], [0, 1]]
    B: [[7.4248], [0]]
    C: [[-780, 1]]
    D: [[1909]]
    Q: [0.0001, 100]
    R: 2500
    x0: [4, 8000]
    P0: [0.01, 1e6]

  # The same response with a fixed offset for each feed. See docs/blocks/modes.md for learning the offsets with `fit`.
  feed:
    type: modes
    output: torque
    inputs: [speed]
    numerator: [1909.86, -660]
    denominator: [1, 0.062832]
    modes:
      light: {offset: 8000}         # 19 m³/h
      heavy: {offset: 9000}         # 23 m³/h
    sigma: 120                      # with the sludge's slow drift in it
    correlation: 0.95
    false_switches: 1 / year

alarms:
  heavy_feed:
    when: bowl.offset > 8600
    clear: bowl.offset < 8400
    on_delay: 30 s
    off_delay: 1 min
    message: The feed carries more solids than usual
    write: {to: plc, coil: 0}
    write_valid: {to: plc, coil: 1}
  upset:
    when: feed.none_fits
    message: The torque fits neither feed. Check the polymer pump
    write: {to: plc, coil: 3}
    write_valid: {to: plc, coil: 4}

hints:
  speed_hint:             # the speed at which the torque settles at 5450 Nm
    value: (bowl.offset - 5450) / 10504
    limits: [0.1, 0.6]
    max_rate: 0.05 / min
    start_from: speed
    while: not feed.none_fits
    write: {to: dcs, node: "nsu=urn:plant;s=SpeedHint"}
    write_valid: {to: plc, coil: 2}
  polymer_hint:           # scheduled on the mode
    value: 1150 if feed.heavy else 950
    limits: [900, 1200]
    unit: L/h
    write: {to: plc, holding: 214, type: float32}
    write_valid: {to: plc, coil: 5}

publish:
  offset_out: {value: bowl.offset, write: {to: plc, holding: 210, type: float32}}
  feed_mode: {value: feed.mode, write: {to: plc, holding: 212, type: uint16}, write_valid: {to: plc, coil: 6}}

heartbeat: {period: 10 s, write: {to: plc, holding: 200, type: uint16}}
