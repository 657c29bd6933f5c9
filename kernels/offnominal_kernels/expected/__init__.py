"""What each watched signal should read, given the conditions, and whether it does.

`tables` names the parts, `conditions` makes the features, `evidence` weighs deviations, `learning` keeps the
model current, and `monitor` takes each row through them.
"""
