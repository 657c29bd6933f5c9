scans: {main: {poll: 1 s}}
tags: {"feed": {}, "gauge": {}, "meter": {}}
blocks:
  tank:
    type: ekf
    let: {outflow: valve * sqrt(level)}
    states:
      level: {initial: 4, sigma: 1, drift: 0.01, bounds: [0, null], rate: (feed - outflow) / 20}
      valve: {initial: 0.4, sigma: 0.2, drift: 0.001, bounds: [0.01, 5]}
    measurements:
      gauge: {equals: level, sigma: 0.02}
      meter: {equals: outflow, sigma: 0.01 + 0.01 * abs(feed), optional: true}

  subject:
    type: advisor
    model: tank
    law: linearising
    targets: {level: {value: 4.2, tolerance: 0.05}}
    moves: {feed: {bounds: [0, 2 * meter], uncertainty: 0.2}}
    nominal: {meter: 1}
