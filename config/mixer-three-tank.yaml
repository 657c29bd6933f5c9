# The mixer with a tank each to even out its cake and its slurry (Deng 2002, ch. 7).
# Try it with: offnominal demo mixer-three-tank
#
#   cake + cake_water                          → cake tank   → thickening, trim
#   slurry + slurry_water + thickening         → slurry tank → transfer
#   transfer + trim + powder_feed + water_feed → mixer       → outflow
version: 1
mode: live                # the default, shadow, computes and logs everything and writes nothing

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}

scans:
  main: {poll: 36 s}

tags:
  cake_density: {from: dcs, node: "nsu=urn:plant;s=CakeDensity", unit: t/t, range: [0, 1]}
  cake_weight: {from: dcs, node: "nsu=urn:plant;s=CakeWeight", unit: t, range: [0, 50]}
  slurry_density: {from: dcs, node: "nsu=urn:plant;s=SlurryDensity", unit: t/t, range: [0, 1]}
  slurry_weight: {from: dcs, node: "nsu=urn:plant;s=SlurryWeight", unit: t, range: [0, 50]}
  mix_density: {from: dcs, node: "nsu=urn:plant;s=MixDensity", unit: t/t, range: [0, 1]}
  mix_weight: {from: dcs, node: "nsu=urn:plant;s=MixWeight", unit: t, range: [0, 50]}
  solids: {from: dcs, node: "nsu=urn:plant;s=Solids", unit: t/t, range: [0, 1]}
  # The setpoints in force, whether they came from a hint or from the operator.
  cake: {from: dcs, node: "nsu=urn:plant;s=Cake", unit: t/h}
  cake_water: {from: dcs, node: "nsu=urn:plant;s=CakeWater", unit: t/h}
  slurry: {from: dcs, node: "nsu=urn:plant;s=Slurry", unit: t/h}
  thickening: {from: dcs, node: "nsu=urn:plant;s=Thickening", unit: t/h}
  slurry_water: {from: dcs, node: "nsu=urn:plant;s=SlurryWater", unit: t/h}
  transfer: {from: dcs, node: "nsu=urn:plant;s=Transfer", unit: t/h}
  trim: {from: dcs, node: "nsu=urn:plant;s=Trim", unit: t/h}
  powder_feed: {from: dcs, node: "nsu=urn:plant;s=PowderFeed", unit: t/h}
  water_feed: {from: dcs, node: "nsu=urn:plant;s=WaterFeed", unit: t/h}
  outflow: {from: dcs, node: "nsu=urn:plant;s=Outflow", unit: t/h}

blocks:
  cake_tank:
    type: ekf
    time_unit: h
    let: {mass: ore + water, density: ore/mass, drawn: thickening + trim}
    states:
      ore:
        {initial: cake_density*cake_weight, sigma: 1, drift: 0.05 + 0.05*cake, rate: 0.825*cake - drawn*density}
      water:
        initial: (1 - cake_density)*cake_weight
        sigma: 1
        drift: 0.02 + 0.015*cake
        rate: 0.175*cake + cake_water - drawn*(1 - density)
    measurements:
      cake_density: {equals: density, sigma: 0.001}
      cake_weight: {equals: mass, sigma: 0.02}
    trailing: [cake, cake_water, thickening, trim]
    nominal: {thickening: 3.8, trim: 0, cake_density: 0.75, cake_weight: 27.76}

  cake_advice:            # needs no estimate of how much cake really falls, only its limits
    type: advisor
    model: cake_tank
    law: robust_switching
    response: 10 min
    targets:
      density: {value: 0.75, tolerance: 0.002}
      mass: {value: 27.76, tolerance: 0.3}
    moves:
      cake: {bounds: [0, 35], uncertainty: 0.3}
      cake_water: {bounds: [0, 35]}

  slurry_tank:
    type: ekf
    time_unit: h
    let: {mass: ore + water, density: ore/mass}
    states:
      ore:
        initial: slurry_density*slurry_weight
        sigma: 1
        drift: 0.03
        rate: solids*slurry + cake_tank.density*thickening - transfer*density
      water:
        initial: (1 - slurry_density)*slurry_weight
        sigma: 1
        drift: 0.03
        rate: (1 - solids)*slurry + (1 - cake_tank.density)*thickening + slurry_water - transfer*(1 - density)
    measurements:
      slurry_density: {equals: density, sigma: 0.001}
      slurry_weight: {equals: mass, sigma: 0.02}
    trailing: [slurry, thickening, slurry_water, transfer]
    nominal: {solids: 0.63, cake_tank.density: 0.75, transfer: 42.93, slurry_density: 0.64, slurry_weight: 23}

  slurry_advice:
    type: advisor
    model: slurry_tank
    law: linearising
    response: 6 min
    targets:
      density: {value: 0.6406, tolerance: 0.002}      # at which the mixer needs neither cake nor water
      mass: {value: 23.02, tolerance: 0.2}
    moves:
      slurry: {bounds: [0, 80]}
      thickening: {bounds: [0, 20], prefer: 0}
      slurry_water: {bounds: [0, 18], prefer: 0}

  mixer:
    type: ekf
    time_unit: h
    let:
      mass: ore + powder + water
      ratio: powder/ore
      ore_in: slurry_tank.density*transfer + cake_tank.density*trim
    states:
      ore: {initial: 13.4, sigma: 1, drift: 0.03, rate: ore_in - outflow*ore/mass}
      powder: {initial: 4.1, sigma: 0.3, drift: 0.003, rate: powder_feed - outflow*powder/mass}
      water: {initial: 7.5, sigma: 2, drift: 0.03, rate: transfer + trim - ore_in + water_feed - outflow*water/mass}
    measurements:
      mix_density: {equals: (ore + powder)/mass, sigma: 0.001}
      mix_weight: {equals: mass, sigma: 0.02}
    trailing: [transfer, trim, powder_feed, water_feed, outflow]
    nominal: {slurry_tank.density: 0.6406, cake_tank.density: 0.75}

  mix_advice:
    type: advisor
    model: mixer
    law: linearising
    response: 10 min
    targets:
      mix_density: {value: 0.70, tolerance: 0.002}
      mass: {value: 25.08, tolerance: 0.2}
      ratio: {value: 0.309, tolerance: 0.002}
      outflow: {value: 51.43, tolerance: 0.5}
    moves:
      transfer: {bounds: [0, 60]}
      trim: {bounds: [0, 10], prefer: 0}
      powder_feed: {bounds: [0, 20]}
      water_feed: {bounds: [0, 18], prefer: 0}
      outflow: {bounds: [0, 65]}

alarms:
  slurry_out_of_reach:
    when: not slurry_advice.reachable
    on_delay: 20 min
    off_delay: 10 min
    unknown_delay: 3 min
    message: The slurry cannot be brought to its density
    write: {to: dcs, node: "nsu=urn:plant;s=SlurryOutOfReach"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=SlurryOutOfReachValid"}

hints:
  cake_hint:
    value: cake_advice.cake
    limits: [0, 35]
    max_rate: 30 / min
    start_from: cake
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=CakeHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=CakeHintValid"}
  cake_water_hint:
    value: cake_advice.cake_water
    limits: [0, 35]
    max_rate: 15 / min
    start_from: cake_water
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=CakeWaterHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=CakeWaterHintValid"}
  slurry_hint:
    value: slurry_advice.slurry
    limits: [0, 80]
    max_rate: 40 / min
    start_from: slurry
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=SlurryHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=SlurryHintValid"}
  thickening_hint:
    value: slurry_advice.thickening
    limits: [0, 20]
    max_rate: 30 / min
    start_from: thickening
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=ThickeningHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=ThickeningHintValid"}
  slurry_water_hint:
    value: slurry_advice.slurry_water
    limits: [0, 18]
    max_rate: 15 / min
    start_from: slurry_water
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=SlurryWaterHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=SlurryWaterHintValid"}
  transfer_hint:
    value: mix_advice.transfer
    limits: [0, 60]
    max_rate: 20 / min
    start_from: transfer
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=TransferHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=TransferHintValid"}
  trim_hint:
    value: mix_advice.trim
    limits: [0, 10]
    max_rate: 10 / min
    start_from: trim
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=TrimHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=TrimHintValid"}
  powder_feed_hint:
    value: mix_advice.powder_feed
    limits: [0, 20]
    max_rate: 10 / min
    start_from: powder_feed
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=PowderFeedHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=PowderFeedHintValid"}
  water_feed_hint:
    value: mix_advice.water_feed
    limits: [0, 18]
    max_rate: 15 / min
    start_from: water_feed
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=WaterFeedHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=WaterFeedHintValid"}
  outflow_hint:
    value: mix_advice.outflow
    limits: [0, 65]
    max_rate: 10 / min
    start_from: outflow
    unknown_delay: 3 min
    write: {to: dcs, node: "nsu=urn:plant;s=OutflowHint"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=OutflowHintValid"}

heartbeat: {period: 36 s, write: {to: dcs, node: "nsu=urn:plant;s=Heartbeat"}}
