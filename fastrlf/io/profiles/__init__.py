"""Profile files for time series: times, and a load factor or the loads by bus."""
