// What the service answers when it will not do something: an AMQP condition, and an HTTP status.
const CONDITIONS = {
  400: "amqp:not-allowed",
  401: "amqp:unauthorized-access",
  403: "amqp:resource-limit-exceeded",
  404: "amqp:not-found",
  409: "com.microsoft:entity-already-exists",
  503: "com.microsoft:server-busy",
};

class Refusal extends Error {
  constructor(status, description, condition = CONDITIONS[status]) {
    super(description);
    Object.assign(this, { status, error: { condition, description } });
  }
}

// Runs `work`, and gives a refusal to `refused`. Any other error is a bug here.
function attempt(work, refused) {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return refused(error);
  }
}

module.exports = { Refusal, attempt };
