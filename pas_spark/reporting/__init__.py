"""Results for people: sentences, terminal tables, figures and HTML pages."""
