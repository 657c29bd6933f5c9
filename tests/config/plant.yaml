version: 1
mode: live
connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}
  plc: {protocol: modbus, host: 127.0.0.1, port: 5020, unit: 1}
scans:
  main: {poll: 1 s, sample: 10 s}
tags:
  level: {from: dcs, node: "nsu=urn:plant;s=Level", unit: m, range: [0, 12]}
  inflow: {from: plc, holding: 100, type: float32, order: CDAB}
  running: {from: plc, coil: 9}
blocks:
  leak_percent: {type: formula, value: 100 * tank.leak / inflow}
  tank:
    type: kalman
    while: running
    inputs: [inflow]
    measurements: [level]
    states: [level, leak]
    A: [[0.9, -1], [0, 1]]
    B: [[1], [0]]
    C: [[1, 0]]
    Q: [[0.01, 0], [0, 1e-4]]
    R: [[0.25]]
    P0: [[1, 0], [0, 1e6]]
alarms:
  leaking:
    when: leak_percent > 5
    on_delay: 30 s
    message: off
    write: {to: plc, coil: 0}
    write_valid: {to: plc, coil: 1}
hints:
  inflow_hint:
    value: 0.5 + tank.leak
    limits: [0.1, 0.9]
    max_rate: 0.06 / min
    write: {to: dcs, node: "nsu=urn:plant;s=Hint"}
publish:
  leak_out: {value: tank.leak, write: {to: plc, register: 40211, type: float32}}
heartbeat: {period: 10 s, write: {to: plc, holding: 200, type: uint16}}
