scans: {main: {poll: 1 s}}
tags: {"steam": {}, "feed": {}, "temperature": {}, "level": {}}
blocks:
  subject:
    type: responses
    outputs:
      temperature:
        steam: {gain: fit, lag: fit, delay: fit}
        feed: {gain: -0.5, lag: 4.5 s}
      level:
        feed: {gain: 0.6, per: min}
