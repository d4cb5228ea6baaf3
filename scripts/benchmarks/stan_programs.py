"""The 14 posteriors of the benchmark as Stan programs, with their data."""

import json

import numpy as np

from tests.posteriors import gym
from tests.posteriors.database import FOLDER

PROGRAMS = {
    "eight_schools": """
        data { int J; vector[J] y; vector[J] sigma; }
        parameters { real mu; real<lower=0> tau; vector[J] z; }
        model {
          mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal();
          y ~ normal(mu + tau * z, sigma);
        }""",
    "garch": """
        data { int T; vector[T] y; real sigma1; }
        parameters {
          real mu; real<lower=0> alpha0; real<lower=0, upper=1> alpha1;
          real<lower=0, upper=1 - alpha1> beta1;
        }
        model {
          vector[T] v; v[1] = square(sigma1);
          for (t in 2:T) v[t] = alpha0 + alpha1 * square(y[t - 1] - mu) + beta1 * v[t - 1];
          y ~ normal(mu, sqrt(v));
        }""",
    "mixture": """
        data { int N; vector[N] y; }
        parameters { ordered[2] mu; vector<lower=0>[2] sigma; real<lower=0, upper=1> theta; }
        model {
          mu ~ normal(0, 2); sigma ~ normal(0, 2); theta ~ beta(5, 5);
          for (x in y) target += log_mix(
            theta, normal_lpdf(x | mu[1], sigma[1]), normal_lpdf(x | mu[2], sigma[2]));
        }""",
    "diamonds": """
        data { int N; int K; vector[N] Y; matrix[N, K] X; }
        transformed data {
          matrix[N, K - 1] centred;
          for (k in 2:K) centred[:, k - 1] = X[:, k] - mean(X[:, k]);
        }
        parameters { vector[K - 1] b; real Intercept; real<lower=0> sigma; }
        model {
          b ~ std_normal(); Intercept ~ student_t(3, 8, 10); sigma ~ student_t(3, 0, 10);
          Y ~ normal_id_glm(centred, Intercept, b, sigma);
        }""",
    "kidiq": """
        data { int N; vector[N] kid_score; vector[N] mom_iq; }
        parameters { vector[2] beta; real<lower=0> sigma; }
        model { sigma ~ cauchy(0, 2.5); kid_score ~ normal(beta[1] + beta[2] * mom_iq, sigma); }""",
    "ark": """
        data { int K; int T; vector[T] y; }
        transformed data {
          matrix[T - K, K] lags;
          for (k in 1:K) lags[:, k] = y[K + 1 - k:T - k];
        }
        parameters { real alpha; vector[K] beta; real<lower=0> sigma; }
        model {
          alpha ~ normal(0, 10); beta ~ normal(0, 10); sigma ~ cauchy(0, 2.5);
          y[K + 1:] ~ normal_id_glm(lags, alpha, beta, sigma);
        }""",
    "hmm": """
        data { int N; vector[N] y; }
        parameters { simplex[2] theta1; simplex[2] theta2; positive_ordered[2] mu; }
        model {
          matrix[2, N] emissions;
          for (k in 1:2) emissions[k] = -0.5 * square(y - mu[k])';
          mu ~ normal([3, 10]', 1);
          target += hmm_marginal(emissions, append_row(theta1', theta2'), [0.5, 0.5]');
        }""",
    "lynx_hare": """
        data { int N; vector[2] y_init; array[N] vector[2] y; }
        parameters { vector<lower=0>[4] theta; vector<lower=0>[2] z_init, sigma; }
        model {
          vector[2] growth = [theta[1], -theta[3]]', coupling = [-theta[2], theta[4]]';
          vector[2] u = log(z_init);
          theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
          sigma ~ lognormal(-1, 1); z_init ~ lognormal(log(10), 1); y_init ~ lognormal(u, sigma);
          for (year in 1:N) {
            for (quarter in 1:4) {
              vector[2] a = growth + coupling .* exp(reverse(u));
              vector[2] b = growth + coupling .* exp(reverse(u + a / 8));
              vector[2] c = growth + coupling .* exp(reverse(u + b / 8));
              vector[2] d = growth + coupling .* exp(reverse(u + c / 4));
              u += (a + 2 * (b + c) + d) / 24;
            }
            y[year] ~ lognormal(u, sigma);
          }
        }""",
    "motorcycle": """
        functions {
          vector weights(vector frequencies, real height, real width, vector z) {
            vector[rows(z)] decay = exp(-square(width * frequencies) / 4);
            return height * (2 * pi()) ^ 0.25 * sqrt(width) * decay .* z;
          }
        }
        data {
          int N; vector[N] Y; matrix[N, 40] Xgp_1; matrix[40, 1] slambda_1;
          matrix[N, 20] Xgp_sigma_1; matrix[20, 1] slambda_sigma_1;
        }
        parameters { real a, b; vector<lower=0>[2] height, width; vector[40] u; vector[20] v; }
        model {
          a ~ student_t(3, -13, 36); b ~ student_t(3, 0, 10); u ~ std_normal(); v ~ std_normal();
          height ~ student_t(3, 0, 36); width ~ inv_gamma(1.124909, 0.0177);
          Y ~ normal(
            a + Xgp_1 * weights(slambda_1[:, 1], height[1], width[1], u),
            exp(b + Xgp_sigma_1 * weights(slambda_sigma_1[:, 1], height[2], width[2], v)));
        }""",
    "radon": """
        data { int N, J; array[N] int county_idx; vector[N] floor_measure, log_radon, log_uppm; }
        transformed data { matrix[N, 2] X = append_col(log_uppm, floor_measure); }
        parameters { vector[J] alpha; vector[2] beta; real mu; real<lower=0> spread, sigma; }
        model {
          alpha ~ normal(mu, spread); beta ~ normal(0, 10); mu ~ normal(0, 10);
          spread ~ std_normal(); sigma ~ std_normal();
          log_radon ~ normal_id_glm(X, alpha[county_idx], beta, sigma);
        }""",
    "eight_schools_centred": """
        data { int J; vector[J] y; vector[J] sigma; }
        parameters { real mu; real<lower=0> tau; vector[J] theta; }
        model {
          mu ~ normal(0, 5); tau ~ cauchy(0, 5); theta ~ normal(mu, tau); y ~ normal(theta, sigma);
        }""",
    "item_response": """
        data { int N; array[N] int student, question, correct; }
        parameters { real mu; vector[400] ability; vector[100] difficulty; }
        model {
          mu ~ normal(0.75, 1); ability ~ std_normal(); difficulty ~ std_normal();
          correct ~ bernoulli_logit((mu + ability)[student] - difficulty[question]);
        }""",
    "volatility": """
        data { int N; vector[N] y; }
        parameters { real<lower=-1, upper=1> phi; real mu; real<lower=0> s; vector[N] z; }
        model {
          vector[N] h = s * z; h[1] /= sqrt(1 - square(phi));
          for (t in 2:N) h[t] += phi * h[t - 1];
          target += 19 * log1p(phi) + 0.5 * log1m(phi);
          mu ~ cauchy(0, 5); s ~ cauchy(0, 2); z ~ std_normal(); y ~ normal(0, exp((mu + h) / 2));
        }""",
    "brownian": """
        data { int N; array[N] int seen; vector[N] y; }
        parameters { real<lower=0> innovation, noise; vector[30] x; }
        model {
          innovation ~ lognormal(0, 2); noise ~ lognormal(0, 2);
          x ~ normal(append_row(0, x[:29]), innovation); y ~ normal(x[seen], noise);
        }""",
}


def data_of(name: str) -> str:
    """As JSON, with indices from 1."""
    if name == "item_response":
        table = gym.dataset("synthetic_item_response_theory")
        data = {"student": table.STUDENT_IDS + 1, "question": table.QUESTION_IDS + 1}
        data |= {"correct": table.CORRECT.astype(int), "N": len(table.CORRECT)}
    elif name == "volatility":
        returns = np.diff(np.log(gym.dataset("sp500_closing_prices").CLOSING_PRICES))
        data = {"y": returns - returns.mean(), "N": len(returns)}
    elif name == "brownian":
        observed = gym.dataset("brownian_motion_missing_middle_observations").OBSERVED_LOC
        seen = np.flatnonzero(~np.isnan(observed))
        data = {"seen": seen + 1, "y": observed[seen], "N": len(seen)}
    else:
        data = json.loads((FOLDER / f"{name.removesuffix('_centred')}.json").read_text())["data"]
    return json.dumps(data, default=np.ndarray.tolist)
