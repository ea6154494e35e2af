from tlqg_pyomo.logs.sampling import SampledLog

Drive = SampledLog
