# A model scores each review. A flag beats a key, and docs/reference.md lists them all.
input: data/reviews.parquet
by: product
label: stars
bounds: [1, 5]

model: rater.pt2
features: embedding

output: out/estimates
