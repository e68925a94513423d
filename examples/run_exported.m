function X = run_exported(model, Y)
%RUN_EXPORTED Run an exported proximal-gradient model in MATLAB or Octave.
%   proxfold export model.safetensors --out model.mat
%   X = run_exported(load('model.mat'), Y) takes Y (L x M, or L x M x T) to X (N x M, or N x M x T).

S = double(model.S);
[L, N] = size(S);
[~, M, T] = size(Y);
apart = model.parts_apart && ~isreal(Y);
X = zeros(N, M, T);
for t = 1:T
    y = double(Y(:, :, t));
    x = zeros(N, M);
    previous = x;
    shrunk = x;
    for k = 1:model.layers
        if ndims(model.B) == 3
            B = double(reshape(model.B(k, :, :), N, L));
        else
            B = double(model.B);
        end
        if isfield(model, 'leverage')  % LPGM-AT: the coefficients follow the state.
            gamma = 1;
            update = B * (y - S * x);
            groups = nnz(group_norms(shrunk, apart));
            theta = model.c_threshold(k) * sum(model.leverage(:)' * group_norms(update, apart));
            kappa = min(2 * (groups > 0) / (model.c_concavity(k) * max(groups, 1)), model.kappa_cap);
            beta = model.c_momentum(k) * groups;
            if isfield(model, 'beta_cap')
                beta = min(beta, model.beta_cap);
            end
            v = x + beta * (x - previous) + update;
        else
            gamma = model.gamma(k);
            theta = model.theta(k);
            kappa = model.kappa(k);
            ahead = x + model.beta(k) * (x - previous);
            update = B * (y - S * (x + model.nesterov * (ahead - x)));
            v = ahead + gamma * update;
        end
        if isfield(model, 'nonnegative')
            v = max(real(v), 0);
        end
        if isfield(model, 'row_weights')
            theta = theta * model.row_weights(:);
        end
        factor = min(max((1 - theta ./ max(group_norms(v, apart), 1e-300)) / (1 - kappa), 0), 1);
        previous = x;
        shrunk = factor(:, 1) .* real(v) + 1i * factor(:, end) .* imag(v);
        x = shrunk;
        if isfield(model, 'reach')  % The guard shortens a move on which the step is too long.
            move = shrunk - previous;
            image = B * (S * move);
            energy = norm(move, 'fro') ^ 2 + 1e-10 * norm(previous, 'fro') ^ 2 + 1e-15 * model.scale ^ 2;
            allowed = 2 * model.reach(k) * max(energy / gamma, real(move(:)' * update(:)));
            excess = real(move(:)' * image(:)) / allowed;
            x = shrunk - (1 - 1 / max(excess, 1)) * move;
        end
    end
    X(:, :, t) = x ./ model.column_norms(:);
end
end

function norms = group_norms(x, apart)
% One column of row norms, or two when real and imaginary parts shrink apart.
if apart
    norms = sqrt([sum(real(x) .^ 2, 2), sum(imag(x) .^ 2, 2)]);
else
    norms = sqrt(sum(abs(x) .^ 2, 2));
end
end
