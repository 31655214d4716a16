"""Profile files for time series: a time column, then a load factor or P and Q by bus."""
