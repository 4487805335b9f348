"""What every layer uses: errors, logs, the version, array helpers, and the report that a task sends back."""
