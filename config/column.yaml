# A distillation column, known by its step responses (Wood and Berry 1973).
# Try it with: offnominal demo column, and offnominal trial config/column.yaml advice
version: 1
mode: live                # the default, shadow, computes and logs everything and writes nothing

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}

scans:
  main: {poll: 1 min}

tags:
  top: {from: dcs, node: "nsu=urn:plant;s=Top", unit: "%", range: [50, 100]}
  bottom: {from: dcs, node: "nsu=urn:plant;s=Bottom", unit: "%", range: [0, 50]}
  feed: {from: dcs, node: "nsu=urn:plant;s=Feed", unit: lb/min, range: [0, 5]}
  top_sp: {from: dcs, node: "nsu=urn:plant;s=TopSetpoint", unit: "%", range: [90, 99]}
  # The setpoints in force, whether they came from a hint or from the operator.
  reflux: {from: dcs, node: "nsu=urn:plant;s=Reflux", unit: lb/min}
  steam: {from: dcs, node: "nsu=urn:plant;s=Steam", unit: lb/min}

blocks:
  column:
    type: responses
    outputs:              # write `fit` in place of any figures to find them from step tests
      top:
        reflux: {gain: 12.8, lag: 16.7 min, delay: 1 min}
        steam: {gain: -18.9, lag: 21 min, delay: 3 min}
        feed: {gain: 3.8, lag: 14.9 min, delay: 8.1 min}
      bottom:
        reflux: {gain: 6.6, lag: 10.9 min, delay: 7 min}
        steam: {gain: -19.4, lag: 14.4 min, delay: 3 min}
        feed: {gain: 4.9, lag: 13.2 min, delay: 3.4 min}

  advice:
    type: advisor
    model: column
    law: predictive
    targets:
      top: {value: top_sp, tolerance: 0.1}
      bottom: {high: 4, tolerance: 0.1}
    moves:
      reflux: {bounds: [1.45, 2.45], max_rate: 0.05 / min}
      steam: {bounds: [1.21, 2.21], max_rate: 0.05 / min, prefer: 1.21}     # as little as will do

alarms:
  out_of_reach:
    when: not advice.reachable
    on_delay: 15 min
    off_delay: 15 min
    unknown_delay: 3 min
    message: The column will not hold its products
    write: {to: dcs, node: "nsu=urn:plant;s=OutOfReach"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=OutOfReachValid"}

hints:
  reflux_hint:
    value: advice.reflux
    limits: [1.45, 2.45]
    max_rate: 0.05 / min
    start_from: reflux
    unknown_delay: 3 min
    unit: lb/min
    write: {to: dcs, node: "nsu=urn:plant;s=RefluxHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=RefluxHintValid"}
  steam_hint:
    value: advice.steam
    limits: [1.21, 2.21]
    max_rate: 0.05 / min
    start_from: steam
    unknown_delay: 3 min
    unit: lb/min
    write: {to: dcs, node: "nsu=urn:plant;s=SteamHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=SteamHintValid"}

publish:
  top_heading: {value: column.top_heading, write: {to: dcs, node: "nsu=urn:plant;s=TopHeading"}}

heartbeat: {period: 1 min, write: {to: dcs, node: "nsu=urn:plant;s=Heartbeat"}}
