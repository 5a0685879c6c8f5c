"""What an analysis found, as typed records, and their saved form."""
