# The steam network of a board machine's dryer (Zakharov, Tikkala and Jämsä-Jounela, 2013).
# Try it with: offnominal demo dryer
# The cause codes are listed by: offnominal design dryer.yaml steam
version: 1
mode: live                # the default, shadow, computes and logs everything and writes nothing

connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}

scans:
  main: {poll: 1 min}

tags:                     # pressures are absolute; openings are the controllers' outputs
  speed: {from: dcs, node: "nsu=urn:plant;s=speed", unit: m/min}
  flow_10bar: {from: dcs, node: "nsu=urn:plant;s=flow_10bar", unit: kg/s}
  flow_5bar: {from: dcs, node: "nsu=urn:plant;s=flow_5bar", unit: kg/s}
  flow_calender: {from: dcs, node: "nsu=urn:plant;s=flow_calender", unit: kg/s}
  p_10bar: {from: dcs, node: "nsu=urn:plant;s=p_10bar", unit: bar}
  p_5bar: {from: dcs, node: "nsu=urn:plant;s=p_5bar", unit: bar}
  p_1: {from: dcs, node: "nsu=urn:plant;s=p_1", unit: bar}
  p_2: {from: dcs, node: "nsu=urn:plant;s=p_2", unit: bar}
  p_3: {from: dcs, node: "nsu=urn:plant;s=p_3", unit: bar}
  p_4: {from: dcs, node: "nsu=urn:plant;s=p_4", unit: bar}
  p_7: {from: dcs, node: "nsu=urn:plant;s=p_7", unit: bar}
  p_8: {from: dcs, node: "nsu=urn:plant;s=p_8", unit: bar}
  p_tank_3: {from: dcs, node: "nsu=urn:plant;s=p_tank_3", unit: bar}
  p_tank_4: {from: dcs, node: "nsu=urn:plant;s=p_tank_4", unit: bar}
  p_tank_7: {from: dcs, node: "nsu=urn:plant;s=p_tank_7", unit: bar}
  p_tank_8: {from: dcs, node: "nsu=urn:plant;s=p_tank_8", unit: bar}
  inlet_1_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_1_opening", unit: "%"}
  inlet_2_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_2_opening", unit: "%"}
  inlet_3_5bar_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_3_5bar_opening", unit: "%"}
  inlet_3_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_3_opening", unit: "%"}
  inlet_4_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_4_opening", unit: "%"}
  inlet_7_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_7_opening", unit: "%"}
  inlet_8_opening: {from: dcs, node: "nsu=urn:plant;s=inlet_8_opening", unit: "%"}
  vent_3_opening: {from: dcs, node: "nsu=urn:plant;s=vent_3_opening", unit: "%"}
  vent_4_opening: {from: dcs, node: "nsu=urn:plant;s=vent_4_opening", unit: "%"}
  vent_7_opening: {from: dcs, node: "nsu=urn:plant;s=vent_7_opening", unit: "%"}
  vent_8_opening: {from: dcs, node: "nsu=urn:plant;s=vent_8_opening", unit: "%"}
  drain_3_opening: {from: dcs, node: "nsu=urn:plant;s=drain_3_opening", unit: "%"}
  drain_4_opening: {from: dcs, node: "nsu=urn:plant;s=drain_4_opening", unit: "%"}
  drain_7_opening: {from: dcs, node: "nsu=urn:plant;s=drain_7_opening", unit: "%"}
  drain_8_opening: {from: dcs, node: "nsu=urn:plant;s=drain_8_opening", unit: "%"}

blocks:
  steam:
    type: balance
    while: speed > 400    # shutdowns are neither fitted nor watched
    devices:
      # Each group's pressure valve. Group 3 has one from each header.
      inlet_1: {of: {inlet_1_opening: increasing, log(p_5bar - p_1): increasing}}
      inlet_2: {of: {inlet_2_opening: increasing, log(p_5bar - p_2): increasing}}
      inlet_3_5bar: {of: {inlet_3_5bar_opening: increasing, log(p_5bar - p_3): increasing}}
      inlet_3: {of: {inlet_3_opening: increasing, log(p_10bar - p_3): increasing}}
      inlet_4: {of: {inlet_4_opening: increasing, log(p_10bar - p_4): increasing}}
      inlet_7: {of: {inlet_7_opening: increasing, log(p_10bar - p_7): increasing}}
      inlet_8: {of: {inlet_8_opening: increasing, log(p_10bar - p_8): increasing}}
      # Vents and drains discharge to fixed pressures, except that group 4 drains into group 3.
      vent_3: {of: {vent_3_opening: increasing, p_tank_3: increasing}}
      vent_4: {of: {vent_4_opening: increasing, p_tank_4: increasing}}
      vent_7: {of: {vent_7_opening: increasing, p_tank_7: increasing}}
      vent_8: {of: {vent_8_opening: increasing, p_tank_8: increasing}}
      drain_3: {of: {drain_3_opening: increasing, p_tank_3: increasing}}
      drain_4: {of: {drain_4_opening: increasing, p_tank_4: increasing, p_tank_3: decreasing}}
      drain_7: {of: {drain_7_opening: increasing, p_tank_7: increasing}}
      drain_8: {of: {drain_8_opening: increasing, p_tank_8: increasing}}
    equations:            # what goes out = what comes in
      feed_10bar: inlet_3 + inlet_4 + inlet_7 + inlet_8 = flow_10bar
      feed_5bar: inlet_1 + inlet_2 + inlet_3_5bar + flow_calender = flow_5bar
      group_3: drain_3 + vent_3 = inlet_3_5bar + inlet_3 + drain_4
      group_4: drain_4 + vent_4 = inlet_4
      group_7: drain_7 + vent_7 = inlet_7
      group_8: drain_8 + vent_8 = inlet_8
    inflows: right        # gives each leak its sign
    faults:               # your own, beside those that follow from the equations
      condensate pump 4 worn: {group_4: high, group_3: low}
    false_alarms: 1 / month

alarms:
  steam_fault:
    when: steam.fault
    unknown_delay: 5 min
    message: A steam balance of the dryer is broken
    write: {to: dcs, node: "nsu=urn:plant;s=SteamFault"}
    write_valid: {to: dcs, node: "nsu=urn:plant;s=SteamFaultValid"}

publish:
  # Negative while it is only the best guess, so the tag must be signed.
  cause_code: {value: steam.cause, write: {to: dcs, node: "nsu=urn:plant;s=SteamCause"}}
  feed_5bar_error: {value: steam.feed_5bar, write: {to: dcs, node: "nsu=urn:plant;s=Feed5barError"}}
  group_3_error: {value: steam.group_3, write: {to: dcs, node: "nsu=urn:plant;s=Group3Error"}}

heartbeat: {period: 1 min, write: {to: dcs, node: "nsu=urn:plant;s=Heartbeat"}}
