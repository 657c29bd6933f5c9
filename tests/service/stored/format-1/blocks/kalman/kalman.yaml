scans: {main: {poll: 1 s}}
tags: {"u": {}, "a": {}, "b": {}}
blocks:
  subject: {type: kalman, measurements: [a], states: [level], Q: fit, R: fit}
