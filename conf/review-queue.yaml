# Reviewers mostly see what the model flags, a conversation at a time. Posts count by their views.
input: table:safety.posts
by: [country, surface]
label: violating
prediction: score

bands: [0.5, 0.9]
cluster: conversation
row_weight: views

output: table:safety.prevalence
rollup_output: table:safety.prevalence_overall
above_output: table:safety.over_the_limit
value: 0.01
