# Every sixth cloudy date keeps its real cloudy values. Only data=ndvi has those.
kind: leaks
seed: 77
oracle: false
