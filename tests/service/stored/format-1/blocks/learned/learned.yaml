scans: {main: {poll: 1 s}}
tags: {"a": {}, "b": {}, "c": {}, "d": {}}
blocks:
  subject: {type: learned, signals: [a, b, c, d], drifting: [d], false_alarms: 1 / day}
