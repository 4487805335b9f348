# A Hugging Face classifier with five classes reads each review.
input: table:shop.reviews
by: product
label: stars

model: models/review-bert
features: text
output_mode: expected
class_values: [1, 2, 3, 4, 5]
max_length: 256

output: table:shop.product_stars
