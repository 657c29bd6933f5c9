scans: {main: {poll: 1 h}}
tags: {"load": {}, "ambient": {}, "bearing": {}, "flow": {}}
blocks:
  subject:
    type: expected
    given: [load, ambient]
    watch: {bearing: {matters: 4}, flow: {direction: down}}
    relearn: 2 d
