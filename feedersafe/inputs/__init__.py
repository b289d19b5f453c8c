"""Reading what users give: text, numbers, tables, workbooks, time series and settings."""
