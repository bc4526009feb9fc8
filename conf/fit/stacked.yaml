# The model of `dgmrf fill`. A part that is null is as the effort has it.
_target_: dgmrf.training.fits.closed_form.StackedFit
method: null
effort: balanced
noise: null
bounds: null
transform: auto
suspects: auto
samples: 0
pilot_size: null
members: null
hold_outs: null
neighbours: null
rounds: null
local_scale: true
stacking: true
calibration: true
