scans: {main: {poll: 1 s}}
tags: {"u": {}, "v": {}, "p": {}, "w": {}, "flow": {}}
blocks:
  subject:
    type: balance
    devices:
      inlet: {of: {u: increasing, log(p): increasing}}
      drain: {of: {w: increasing}}
    coefficients: [share]
    equations:
      feed: inlet + share * v = flow
      tank: drain = inlet
