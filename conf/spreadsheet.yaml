# Predictions are in a column already, and the gold labels are in a workbook.
input: data/items.parquet
by: [country, month]
prediction: spam_score

labels: data/audit.xlsx
id: item_id
label: verdict
label_map: {spam: 1, ham: 0}

output: out/estimates.csv
report: out/report.html
