# A two-tower bleach plant (Gopaluni et al. 2006). Try it with: offnominal demo bleach
version: 1
mode: live                # the default, shadow, computes and logs everything and writes nothing

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}

scans:
  main: {poll: 10 min}

tags:
  peroxide_1: {from: dcs, node: "nsu=urn:plant;s=P1.Peroxide", unit: "%", range: [0, 6]}
  peroxide_2: {from: dcs, node: "nsu=urn:plant;s=P2.Peroxide", unit: "%", range: [0, 6]}
  caustic_1: {from: dcs, node: "nsu=urn:plant;s=P1.Caustic", unit: "%", range: [0, 3]}
  caustic_2: {from: dcs, node: "nsu=urn:plant;s=P2.Caustic", unit: "%", range: [0, 3]}
  aspen: {from: dcs, node: "nsu=urn:plant;s=Aspen", unit: "%", range: [0, 100]}
  freeness: {from: dcs, node: "nsu=urn:plant;s=Freeness", unit: ml, range: [50, 800]}
  # The lab's latest result, which the tag holds until the next.
  brightness: {from: dcs, node: "nsu=urn:plant;s=Lab.Brightness", unit: "% ISO", range: [40, 100]}
  brightness_target: {from: dcs, node: "nsu=urn:plant;s=BrightnessTarget", unit: "% ISO", range: [60, 90]}

blocks:
  bleach:
    type: recycle
    output: brightness
    inputs: [peroxide_2, peroxide_1, caustic_1, caustic_2]
    disturbances: [aspen, freeness]
    products:             # the more caustic, the less a further dose of peroxide does
      - [peroxide_2, caustic_1]
      - [peroxide_2, caustic_2]
    max_delay: 10 h
    lab_delay: 1 h
    target: brightness_target
    adjust: peroxide_2    # the second tower answers sooner
    limits: [0.5, 4]

alarms:
  poor_bleaching:
    when: bleach.bias < -1.8
    clear: bleach.bias > -1
    message: The pulp is darker than its chemicals and wood account for
    write: {to: dcs, node: "nsu=urn:plant;s=PoorBleaching"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=PoorBleachingValid"}
  lab_overdue:
    when: bleach.age > 12 * 3600
    priority: low
    message: The brightness prediction has had no good lab result for 12 hours
    write: {to: dcs, node: "nsu=urn:plant;s=LabOverdue"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=LabOverdueValid"}

hints:
  peroxide_hint:
    value: bleach.hint
    limits: [0.5, 4]
    max_rate: 1.5 / h
    start_from: peroxide_2
    unit: "%"
    write: {to: dcs, node: "nsu=urn:plant;s=P2.PeroxideHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=P2.PeroxideHintValid"}

publish:
  predicted:
    value: bleach.prediction
    write: {to: dcs, node: "nsu=urn:plant;s=PredictedBrightness"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=PredictedBrightnessValid"}

heartbeat: {period: 10 min, write: {to: dcs, node: "nsu=urn:plant;s=Heartbeat"}}
