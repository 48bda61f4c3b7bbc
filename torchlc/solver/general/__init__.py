"""The general method: Douglas-Rachford and its Newton finish. It asks a term for nothing but its prox."""
