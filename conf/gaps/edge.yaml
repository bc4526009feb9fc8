shape: edge
share: 0.3
place: 0
