# A tank that mixes ore slurry, dry powder, water and filter cake (Deng 2002).
# Try it with: offnominal demo mixer, and offnominal design config/mixer.yaml advice
version: 1
mode: live                # the default, shadow, computes and logs everything and writes nothing

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}

scans:
  main: {poll: 36 s}

tags:
  density: {from: dcs, node: "nsu=urn:plant;s=Density", unit: t/t, range: [0, 1]}
  weight: {from: dcs, node: "nsu=urn:plant;s=Weight", unit: t, range: [0, 50]}
  flow: {from: dcs, node: "nsu=urn:plant;s=Flow", unit: m³/h}
  solids: {from: dcs, node: "nsu=urn:plant;s=Solids", unit: t/t, range: [0, 1]}
  # The setpoints in force, whether they came from a hint or from the operator.
  slurry: {from: dcs, node: "nsu=urn:plant;s=Slurry", unit: t/h}
  powder_feed: {from: dcs, node: "nsu=urn:plant;s=PowderFeed", unit: t/h}
  water_feed: {from: dcs, node: "nsu=urn:plant;s=WaterFeed", unit: t/h}
  cake: {from: dcs, node: "nsu=urn:plant;s=Cake", unit: t/h}
  pump: {from: dcs, node: "nsu=urn:plant;s=Pump", unit: rpm}

blocks:
  tank:
    type: ekf
    time_unit: h
    let:
      mass: ore + powder + water
      volume: ore/ore_gravity + powder/3.9 + water
      level: volume / (pi * 2.5**2 / 4)
      ratio: powder / ore                     # no sensor measures it
      outflow: pump_constant * pump * mass/volume
      ore_in: solids*slurry + 0.825*cake*cake_gain
      water_in: (1 - solids)*slurry + 0.175*cake*cake_gain + water_feed
    states:               # drift: growth of the standard deviation per √h. Most of it comes with the cake.
      ore:    {initial: 13.4, sigma: 1, drift: 0.02 + 0.015*cake, bounds: [0, null], rate: ore_in - outflow*ore/mass}
      powder: {initial: 4.1, sigma: 0.3, drift: 0.003, bounds: [0, null], rate: powder_feed - outflow*powder/mass}
      water:  {initial: 7.5, sigma: 2, drift: 0.02 + 0.005*cake, bounds: [0, null], rate: water_in - outflow*water/mass}
      # Parameters. Estimating them is what keeps the hints free of offset.
      pump_constant: {initial: 0.02511, sigma: 0.001, drift: 0.0001, bounds: [0.005, 0.05]}    # m³/h per rpm
      ore_gravity: {initial: 4.2, sigma: 0.1, drift: 0.02, bounds: [4.0, 4.3]}
      cake_gain: {initial: 1, sigma: 0.1, drift: 0.05, bounds: [0.3, 2]}
    measurements:
      density: {equals: (ore + powder)/mass, sigma: 0.001}
      weight: {equals: mass, sigma: 0.02}
      # Only the pump constant needs the flow meter, and without one it follows from the weight.
      flow: {equals: pump_constant * pump, sigma: 0.1, optional: true}
    trailing: [slurry, powder_feed, water_feed, cake, pump]     # they change just after a sample
    nominal: {solids: 0.65}

  advice:
    type: advisor
    model: tank
    law: linearising      # or steady_state, switching, robust_switching, poles, lqg: see docs/blocks/advisor.md
    response: 5 min
    targets:
      density: {value: 0.70, tolerance: 0.002}
      level: {value: 2.4, tolerance: 0.03}
      ratio: {value: 0.309, tolerance: 0.003}
      outflow: {value: 51.43, tolerance: 0.5}
    moves:
      slurry: {bounds: [0, 80]}
      powder_feed: {bounds: [0, 20]}
      # Preferring none of either means that cake and water never run together.
      water_feed: {bounds: [0, 18], prefer: 0}
      cake: {bounds: [0, 20], prefer: 0, uncertainty: 0.3}
      pump: {bounds: [0, 1200]}

alarms:
  pump_worn:
    when: tank.pump_constant < 0.0225
    on_delay: 10 min
    off_delay: 10 min
    unknown_delay: 3 min
    message: The pump delivers a tenth less than when new
    write: {to: dcs, node: "nsu=urn:plant;s=PumpWorn"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=PumpWornValid"}
  out_of_reach:
    when: not advice.reachable
    on_delay: 10 min
    off_delay: 10 min
    unknown_delay: 3 min
    message: The mixer will not hold its product
    write: {to: dcs, node: "nsu=urn:plant;s=OutOfReach"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=OutOfReachValid"}

hints:
  slurry_hint:
    value: advice.slurry
    limits: [0, 80]
    max_rate: 40 / min
    start_from: slurry
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=SlurryHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=SlurryHintValid"}
  powder_feed_hint:
    value: advice.powder_feed
    limits: [0, 20]
    max_rate: 10 / min
    start_from: powder_feed
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=PowderFeedHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=PowderFeedHintValid"}
  water_feed_hint:
    value: advice.water_feed
    limits: [0, 18]
    max_rate: 15 / min
    start_from: water_feed
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=WaterFeedHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=WaterFeedHintValid"}
  cake_hint:
    value: advice.cake
    limits: [0, 20]
    max_rate: 30 / min
    start_from: cake
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=CakeHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=CakeHintValid"}
  pump_hint:
    value: advice.pump
    limits: [0, 1200]
    max_rate: 100 / min
    start_from: pump
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=PumpHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=PumpHintValid"}

publish:
  ratio: {value: tank.ratio, write: {to: dcs, node: "nsu=urn:plant;s=Ratio"}}
  pump_constant: {value: tank.pump_constant, write: {to: dcs, node: "nsu=urn:plant;s=PumpConstant"}}

heartbeat: {period: 36 s, write: {to: dcs, node: "nsu=urn:plant;s=Heartbeat"}}
