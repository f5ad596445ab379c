"""Tables of particles, whatever holds them: text, spreadsheets, Parquet, data frames."""
