# What `offnominal compile` fits and runs: a block of every type, on the made-up signals of rehearsal.py.
# A kernel is compiled for the types of its arguments, whatever their sizes, so these blocks can be tiny.
# A new type of block, or an option with kernels of its own, needs an entry here.

connections:
  plc: {protocol: modbus, host: 127.0.0.1}
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}

scans:
  fast: {poll: 1 s}
  slow: {poll: 1 s, sample: 2 s}

tags:
  feed: {scan: fast, from: plc, holding: 0, type: float32}
  steam: {scan: fast, from: dcs, node: "ns=2;s=Steam"}
  total: {scan: fast, from: plc, holding: 2, type: float32}
  level: {scan: fast, from: plc, holding: 4, type: float32}
  heat: {scan: fast, from: plc, holding: 6, type: float32}
  noise: {scan: fast, from: plc, holding: 8, type: float32}
  grade: {scan: fast, from: plc, holding: 10, type: uint16}
  blend: {scan: fast, from: plc, holding: 12, type: float32}
  opening: {scan: fast, from: plc, holding: 16, type: float32}
  outflow: {scan: fast, from: plc, holding: 18, type: float32}
  ambient: {scan: slow, from: plc, holding: 14, type: float32, spikes: true}

blocks:
  sum: {type: formula, value: feed + ambient}
  past: {type: formula, value: "mean(rate(feed, 2 s), 4 s) + delay(steam, 2 s) + held(grade) + delta(feed)"}
  smooth: {type: kalman, measurements: [level], states: [level], Q: fit, R: fit, while: feed > 0}
  lag: {type: kalman, inputs: [feed], measurements: [level], states: [level], A: 0.8, B: 0.2, Q: 0.01, R: 0.01}
  tank:
    type: ekf
    states:
      level: {initial: 2, sigma: 1, drift: 0.01, bounds: [0, null], rate: (feed - level) / 5}
    measurements:
      level: {equals: level, sigma: 0.05}
  nonlinear_advice:
    type: advisor
    model: tank
    law: linearising
    targets: {level: {value: 2, tolerance: 0.1}}
    moves: {feed: {bounds: [0, 4]}}
  linear_advice:
    type: advisor
    model: lag
    law: lqg
    targets: {level: {value: 2, tolerance: 0.1}}
    moves: {feed: {bounds: [0, 4]}}
  flows:
    type: balance
    devices:
      inlet: {of: {opening: increasing}}
    equations:
      pipe: inlet = outflow
  drift: {type: chart, signal: noise, false_alarms: 1 / day}
  pattern: {type: learned, signals: [feed, level, total]}
  norm: {type: expected, given: [feed, steam], watch: {total: {}}}
  product:
    type: modes
    output: blend
    modes:
      thin: {when: grade == 0}
      thick: {when: grade == 1}
  dynamics: {type: pencil, output: level, inputs: [feed], memory: 100 s}
  loop: {type: recycle, output: heat, inputs: [steam], max_delay: 10 s}
  steps:
    type: responses
    outputs:
      level:
        feed: {gain: fit, lag: fit}

alarms:
  high: {when: level > 5}

hints:
  more: {value: feed + 1, max_rate: 1 / s}
