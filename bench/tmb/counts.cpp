// The peer of bench/sparse.py: sdmTMB's Poisson model, written for its engine, TMB.
// A static SPDE field, and a yearly one that is independent or AR(1). They share their range.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(reading);
  DATA_MATRIX(design);
  DATA_IVECTOR(year);
  DATA_SPARSE_MATRIX(projection);
  DATA_STRUCT(spde, R_inla::spde_t);
  DATA_INTEGER(memory);
  DATA_INTEGER(tweedie);
  DATA_SPARSE_MATRIX(cells);  // from the nodes to the grid of an index; it may have no rows

  PARAMETER_VECTOR(trend);
  PARAMETER(log_range);
  PARAMETER(log_sd_static);
  PARAMETER(log_sd_yearly);
  PARAMETER(atanh_ar);
  PARAMETER(log_dispersion);
  PARAMETER(logit_power);
  PARAMETER_VECTOR(spatial);
  PARAMETER_ARRAY(yearly);

  Type kappa = exp(-log_range), unit = sqrt(4 * M_PI) * kappa;
  density::GMRF_t<Type> field(R_inla::Q_spde(spde, kappa));
  Type loss = density::SCALE(field, unit * exp(log_sd_static))(spatial);
  vector<Type> eta = design * trend + projection * spatial;

  int years = yearly.cols();
  for (int t = 0; t < years; t++) {
    vector<Type> innovation = yearly.col(t);
    Type sd = unit * exp(log_sd_yearly);
    if (memory && t == 0) sd /= sqrt(1 - pow(tanh(atanh_ar), 2));
    if (memory && t > 0) innovation -= tanh(atanh_ar) * vector<Type>(yearly.col(t - 1));
    loss += density::SCALE(field, sd)(innovation);
  }
  for (int node = 0; years && node < projection.outerSize(); node++)
    for (typename Eigen::SparseMatrix<Type>::InnerIterator hat(projection, node); hat; ++hat)
      eta(hat.row()) += hat.value() * yearly(node, year(hat.row()));

  Type dispersion = exp(log_dispersion), power = 1 + invlogit(logit_power);
  for (int i = 0; i < reading.size(); i++)
    loss -= tweedie ? dtweedie(reading(i), exp(eta(i)), dispersion, power, true)
                    : dpois(reading(i), exp(eta(i)), true);

  if (cells.rows()) {  // Each year has a mean of its own, and each cell is 4 km².
    vector<Type> index(years);
    for (int t = 0; t < years; t++) {
      vector<Type> both = spatial + vector<Type>(yearly.col(t));
      index(t) = 4 * exp(trend(t) + cells * both).sum();
    }
    ADREPORT(index);
  }
  return loss;
}
