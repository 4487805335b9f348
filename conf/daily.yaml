# One config for every step of the daily job. The scheduler gives the places and the days.
by: product
label: stars
bounds: [1, 5]
id: review

model: rater.pt2
features: embedding
keep: [review, product]
