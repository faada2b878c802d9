import { readFileSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';
import {
  checkServerIdentity,
  createSecureContext,
  rootCertificates,
  TLSSocket,
  type PeerCertificate,
  type SecureContext,
} from 'node:tls';
import { getProxyForUrl } from 'proxy-from-env';
import { unlessAborted } from './attempts.js';
import { FetchError, tunnelError } from './failures.js';

/** Debian's, and Red Hat's. */
const SYSTEM_BUNDLES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt'];
/** The daemon gets the first under the name of the second, so that Node does not read it at each start. */
const BUNDLE_VARIABLES = [
  'NODE_EXTRA_CA_CERTS',
  'IMGMOUNT_EXTRA_CA_CERTS',
  'SSL_CERT_FILE',
  'AWS_CA_BUNDLE',
];

let trusted: SecureContext | undefined;
const agents = new Map<string, Promise<http.Agent>>();

function trustedAuthorities(): SecureContext {
  const paths = new Set([
    ...SYSTEM_BUNDLES,
    ...BUNDLE_VARIABLES.flatMap((name) => process.env[name] || []),
  ]);
  const bundles = [...paths].flatMap((path) => {
    try {
      return readFileSync(path, 'latin1');
    } catch {
      return [];
    }
  });
  return createSecureContext({
    ca: bundles.length > 0 ? [...bundles, ...rootCertificates] : undefined,
  });
}

async function newAgent(isSecure: boolean, proxy: string): Promise<http.Agent> {
  const options = { keepAlive: true };
  if (!proxy) return new (isSecure ? https : http).Agent(options);
  if (!/^https?:\/\//i.test(proxy) || !URL.canParse(proxy))
    throw new FetchError({
      code: 'unsupported',
      cause: 'the proxy in the environment is no HTTP or HTTPS proxy.',
      remedy: 'Correct https_proxy, http_proxy or all_proxy.',
    });
  const toProxy = /^https/i.test(proxy)
    ? { ...options, secureContext: (trusted ??= trustedAuthorities()) }
    : options;
  return isSecure
    ? new (await import('https-proxy-agent')).HttpsProxyAgent(proxy, toProxy)
    : new (await import('http-proxy-agent')).HttpProxyAgent(proxy, toProxy);
}

export interface Request {
  readonly url: URL;
  /** With the query, where it must be sent exactly as it was signed. */
  readonly path?: string;
  readonly method?: string;
  readonly headers: http.OutgoingHttpHeaders;
  readonly body?: string | Uint8Array;
  readonly signal: AbortSignal;
}

/** Sends one request on a connection that is kept alive, through the environment's proxy. */
export async function send({
  url,
  path,
  body,
  ...request
}: Request): Promise<http.IncomingMessage> {
  const isSecure = url.protocol === 'https:';
  const proxy = getProxyForUrl(url.origin);
  const key = url.protocol + proxy;
  if (!agents.has(key)) agents.set(key, newAgent(isSecure, proxy));
  const options = {
    ...request,
    path: path ?? url.pathname + url.search,
    agent: await agents.get(key),
    ...(isSecure && {
      rejectUnauthorized: true,
      // Through a proxy, a server's IP address would otherwise not be the name that is checked.
      checkServerIdentity: (_name: string, certificate: PeerCertificate) =>
        checkServerIdentity(url.hostname.replace(/^\[|\]$/g, ''), certificate),
      secureContext: (trusted ??= trustedAuthorities()),
    }),
  };
  const answered = new Promise<http.IncomingMessage>((resolve, reject) => {
    (isSecure ? https : http)
      .request(url.origin, options, (reply) => {
        reply.on('error', () => undefined);
        // A proxy's answer to CONNECT comes as if it were the server's, with no certificate behind it.
        if (!isSecure || reply.socket instanceof TLSSocket) return resolve(reply);
        reject(tunnelError(reply.statusCode ?? 0));
        reply.destroy();
      })
      .on('error', reject)
      .end(body);
  });
  // A request that still waits for its proxy does not notice the signal.
  return unlessAborted(request.signal, answered);
}

const LONGEST_TEXT = 4096;

/** The start of a reply that is not wanted. A short one leaves its connection usable. */
export async function startOf(reply: http.IncomingMessage): Promise<string> {
  let text = '';
  for await (const chunk of reply) {
    text += (chunk as Buffer).toString('latin1');
    if (text.length > LONGEST_TEXT) break;
  }
  return text;
}
