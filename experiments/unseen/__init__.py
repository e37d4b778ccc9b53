"""Requirements that no paper names, half of them held out from all tuning."""
