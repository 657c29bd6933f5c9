# A closing inlet valve on a real water loop: the run valve1/3.csv of SKAB (Katser and Kozitsin).
#   offnominal replay valve.yaml 3.csv --out backtest
# or live, in two terminals:
#   offnominal simulate 3.csv --config valve.yaml --speed 20
#   offnominal run valve.yaml --speed 20
version: 1
mode: live

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}
  plc: {protocol: modbus, host: 127.0.0.1, port: 5020}

scans:
  main: {poll: 1 s}

tags:
  flow: {from: dcs, node: "nsu=urn:plant;s=Volume Flow RateRMS", column: Volume Flow RateRMS, unit: L/min}

blocks:
  # A random walk. The meter jumps by whole litres a minute, so a limit on the raw flow would chatter.
  smooth: {type: kalman, measurements: [flow], states: [flow], Q: 0.001, R: 0.17}

alarms:
  low_flow:
    when: smooth.flow < 31.3
    deadband: 0.3
    message: The flow is low. Check the inlet valve
    write: {to: plc, coil: 0}
    write_valid: {to: plc, coil: 1}
