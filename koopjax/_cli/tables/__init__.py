"""Reading tables: from a CSV file or a workbook to runs, inputs and initial states."""
