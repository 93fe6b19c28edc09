"""Power system stabilisers, each giving a signal for the exciter."""
