scans: {main: {poll: 1 s}}
tags: {"a": {}, "b": {}}
blocks:
  subject: {type: formula, value: exp(a) / b}
