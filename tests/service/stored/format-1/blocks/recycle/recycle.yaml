scans: {main: {poll: 1 s}}
tags: {"u": {}, "y": {}}
blocks:
  subject: {type: recycle, output: y, inputs: [u], max_delay: 40 s}
