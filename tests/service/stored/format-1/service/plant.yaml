{
 "mode": "live",
 "connections": {
  "plc": {
   "protocol": "modbus",
   "host": "127.0.0.1",
   "port": 43047,
   "timeout": "20 s"
  }
 },
 "scans": {
  "main": {
   "poll": "20 ms"
  }
 },
 "tags": {
  "level": {
   "from": "plc",
   "holding": 0,
   "type": "float32",
   "range": [
    -1000,
    1000
   ],
   "unit": "cm"
  },
  "switch": {
   "from": "plc",
   "holding": 2,
   "type": "float32"
  }
 },
 "blocks": {
  "tank": {
   "type": "kalman",
   "measurements": [
    "level"
   ],
   "states": [
    "level"
   ],
   "A": [
    [
     1
    ]
   ],
   "C": [
    [
     1
    ]
   ],
   "Q": 0.0001,
   "R": 1,
   "x0": [
    0
   ],
   "P0": 1000000.0,
   "max_gap": "1 h"
  }
 },
 "alarms": {
  "high": {
   "when": "tank.level > 50",
   "message": "The tank is <full>",
   "unknown_delay": "1 min",
   "write": {
    "to": "plc",
    "coil": 0
   },
   "write_valid": {
    "to": "plc",
    "coil": 1
   }
  },
  "switched": {
   "when": "switch > 0.5",
   "unknown_delay": "1 min",
   "write": {
    "to": "plc",
    "coil": 2
   },
   "write_valid": {
    "to": "plc",
    "coil": 3
   }
  }
 },
 "hints": {
  "ramp": {
   "value": "tank.level + 1e5",
   "start_from": "switch - 100",
   "max_rate": "1 / s",
   "unknown_delay": "1 min",
   "write": {
    "to": "plc",
    "holding": 10,
    "type": "float64"
   },
   "write_valid": {
    "to": "plc",
    "coil": 4
   }
  }
 },
 "heartbeat": {
  "period": "40 ms",
  "write": {
   "to": "plc",
   "holding": 20,
   "type": "uint16"
  }
 }
}