shape: hole
place: 0
