scans: {main: {poll: 1 s}}
tags: {"u": {}, "grade": {}, "y": {}}
blocks:
  subject:
    type: modes
    output: y
    inputs: [u]
    A: 0.5
    B: 1
    settle: 20 s
    modes:
      thin: {when: grade == 0}
      thick: {when: grade == 1}
      slack: {D: 0, offset: 30}
