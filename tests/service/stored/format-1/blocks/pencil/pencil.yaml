scans: {main: {poll: 1 s}}
tags: {"u": {}, "v": {}, "y": {}, "z": {}}
blocks:
  subject: {type: pencil, output: y, inputs: [u, v], delays: {v: 2 s}, memory: 100 s}
