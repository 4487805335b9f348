"""The estimators of Li and Ignatiadis (2025), and their tuning by CURE."""
