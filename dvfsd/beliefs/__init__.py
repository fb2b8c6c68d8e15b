"""What is believed of each workload. Each model's module states its equations, in the textbook's letters:

    x' = F x + w,  where w has the covariance Q        z = H x + v,  where v has the variance R

Every one is corrected by `scalar_update` in dvfsd.estimation. t is the time since the last measurement.
"""
