import type { IncomingHttpHeaders } from 'node:http';
import type { Failure } from '../protocol.js';

/** Why a request failed. No text of the server's is repeated, as it may echo a secret. */
export class FetchError extends Error {
  constructor(
    readonly failure: Failure,
    /** Set if trying again may help: how long the server asks us to wait. */
    readonly retryAfterMs?: number,
  ) {
    super(failure.cause);
  }
}

const CHECK_SERVER = 'Check the server and the network, and try again.';

export const passing = (cause: string, retryAfterMs = 0): FetchError =>
  new FetchError({ code: 'io', cause, remedy: CHECK_SERVER }, retryAfterMs);

export const replaced = (): FetchError =>
  new FetchError({
    code: 'io',
    cause: 'it was replaced on the server after it was opened.',
    remedy: 'Open it again.',
  });

export const downloadFirst = (cause: string): FetchError =>
  new FetchError({ code: 'unsupported', cause, remedy: 'Download it, and open that file.' });

const PROXY_PASSWORD: Failure = {
  code: 'io',
  cause: 'the proxy wants a password.',
  remedy: 'Put it into https_proxy and http_proxy.',
};

export function tunnelError(status: number): FetchError {
  if (status === 407) return new FetchError(PROXY_PASSWORD);
  const cause = `the proxy does not connect to its server, and answers ${status}.`;
  const remedy = 'Check https_proxy, or name the server in no_proxy.';
  return new FetchError({ code: 'io', cause, remedy }, status >= 500 ? 0 : undefined);
}

/** S3 gives these the status of a denial, though the credentials are right. */
const S3_CAUSES = new Map<string | undefined, [cause: string, remedy: string]>([
  [
    'InvalidObjectState',
    ['it is in archive storage, such as Glacier', 'Restore it with "aws s3api restore-object".'],
  ],
  ['RequestTimeTooSkewed', ["this host's clock differs too much from the server's", 'Set it.']],
]);

export interface Refusal {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  /** The start of the body. */
  readonly text: string;
}

/** `hasWorked` says that the same request was answered before. */
export function refusalError({ status, headers, text }: Refusal, hasWorked: boolean): FetchError {
  const name = /<Code>(\w{1,40})<\/Code>/.exec(text)?.[1];
  const answer = `the server answers ${status}${name ? ` ${name}` : ''}`;
  if (
    [408, 429].includes(status) ||
    (status >= 500 && status !== 501) ||
    name === 'RequestTimeout'
  ) {
    const after = headers['retry-after'] ?? '';
    return passing(
      `${answer}.`,
      (/^\d+$/.test(after) ? 1000 * Number(after) : Date.parse(after) - Date.now()) || 0,
    );
  }
  if (hasWorked && [412, 416].includes(status)) return replaced();
  const [cause, remedy] = S3_CAUSES.get(name) ?? [];
  if (cause) return new FetchError({ code: 'io', cause: `${cause}: ${answer}.`, remedy });
  const isDenied = [400, 401, 403, 410].includes(status);
  if (isDenied && (status === 410 || /expir/i.test(text) || (hasWorked && status !== 400)))
    return new FetchError({
      code: hasWorked ? 'io' : 'permission',
      cause: `its link or credential has expired, or was withdrawn: ${answer}.`,
      remedy: 'Renew it, and open the image again. An overlay keeps its changes.',
    });
  if (status === 404)
    return new FetchError(
      hasWorked
        ? { code: 'io', cause: 'it was removed from the server after it was opened.' }
        : {
            code: 'not-found',
            cause: `there is no such file: ${answer}.`,
            remedy: 'Check the URL.',
          },
    );
  if (status === 407) return new FetchError(PROXY_PASSWORD);
  return new FetchError({
    code: isDenied && !hasWorked ? 'permission' : 'io',
    cause: `${isDenied ? 'access is denied: ' : ''}${answer}.`,
    remedy:
      'Check the URL and its credentials. Put a link in quotes, so that the shell keeps all of it.',
  });
}

const NETWORK_CAUSES: Record<string, string> = {
  ECONNREFUSED: 'the connection is refused',
  ECONNRESET: 'the connection breaks off',
  EPIPE: 'the connection breaks off',
  ENOTFOUND: 'the name of its server is not known',
  EAI_AGAIN: 'the name of its server cannot be looked up',
  EHOSTUNREACH: 'its server cannot be reached',
  ENETUNREACH: 'its server cannot be reached',
};
const UNTRUSTED = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY|UNABLE_TO_GET_ISSUER/;

/** `hasWorked` says that the server has answered before, so that it may only be restarting. */
export function fetchErrorOf(error: unknown, hasWorked: boolean): FetchError {
  if (error instanceof FetchError) return error;
  const { code, name } = (error ?? {}) as { code?: unknown; name?: unknown };
  const what = String(code ?? name);
  if (UNTRUSTED.test(what))
    return new FetchError({
      code: 'io',
      cause: `the server's certificate is not trusted (${what}).`,
      remedy: 'If its authority is your own, name its certificate in NODE_EXTRA_CA_CERTS.',
    });
  if (/MODULE_NOT_FOUND/.test(what))
    return new FetchError({
      code: 'unsupported',
      cause: 'a package that imgmount needs for URLs is missing.',
      remedy: 'Install imgmount again.',
    });
  const failed = passing(`${NETWORK_CAUSES[what] ?? `the request fails (${what})`}.`);
  const isHopeless = !hasWorked && ['ECONNREFUSED', 'ENOTFOUND', 'EPROTO'].includes(what);
  return isHopeless ? new FetchError(failed.failure) : failed;
}
