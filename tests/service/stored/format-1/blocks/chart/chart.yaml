scans: {main: {poll: 1 s}}
tags: {"a": {}}
blocks:
  subject: {type: chart, signal: a, false_alarms: 1 / day}
